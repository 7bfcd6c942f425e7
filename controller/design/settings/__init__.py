"""Which knobs, repeats and control a round could have, and a quick estimate of their worth."""
