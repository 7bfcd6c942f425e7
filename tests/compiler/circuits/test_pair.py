"""The short cut to a round's usual circuits. A fault in it would only show as a slower round."""

import numpy as np
import pytest
from harness import generator

from metroloop.compiler.circuits.pair import compile_pair
from metroloop.compiler.circuits.simulation import ideal_tester
from metroloop.compiler.testers.ansatz import with_ancillas
from metroloop.compiler.testers.strategy import Slots


@pytest.mark.parametrize(("ancillas", "cx"), [(0, 0), (1, 3)])
def test_random_combs_take_the_short_cut_and_come_out_right(ancillas, cx):
    slots, rng = Slots("parallel", 1, 2, 2), generator(ancillas)
    ansatz = with_ancillas(slots, ancillas)
    for _ in range(100):
        comb = ansatz.comb(ansatz.random(rng))
        circuit = compile_pair(comb)
        assert circuit.two_qubit_gates == cx
        made = ideal_tester(circuit, slots)
        assert np.allclose(made.elements, comb.tester().elements, rtol=0, atol=1e-9)
