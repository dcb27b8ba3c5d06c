"""From daily closes and one chain to a wedge that carries the uncertainty of both measures.

Usage: python examples/closes_to_wedge.py CLOSES.csv CHAIN.csv
"""

import sys

import marketron_bayes as mb

closes, chain = sys.argv[1:]
surface = mb.load_surface(chain)
physical = mb.estimate_physical(closes, until=surface.quoted_at[:10])
run = mb.calibrate(surface, physical_run=physical, analyses=False)
result = mb.wedge(run)
print(
    *result["conclusion"],
    *physical.summary["warnings"],
    *run.summary["warnings"],
    *result["warnings"],
    sep="\n",
)
