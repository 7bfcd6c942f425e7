"""How labs' tools lay out their files, with a module for each tool.

A tool that saves named arrays has a function `arranged`. It gives a file's variables in a form that
makes one table, or None if the file is not that tool's.
"""

from metroloop.files.tools import labber, pycqed, qick, qualibrate, tergite

LAYOUTS = (tergite.arranged, qualibrate.arranged, labber.arranged, qick.arranged, pycqed.arranged)
