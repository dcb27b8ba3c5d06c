"""From daily closes and one chain to the variance risk premium, and a test of the model itself.

Usage: python examples/closes_to_wedge.py CLOSES.csv CHAIN.csv
"""

import sys

import marketron_bayes as mb

closes, chain = sys.argv[1:]
run = mb.calibrate(mb.load_surface(chain), "index", closes=closes, analyses=False)
wedge, agreement = mb.wedge(run), mb.agreement(run)
print(*wedge["conclusion"], *agreement["conclusion"], *run.summary["warnings"], *wedge["warnings"], sep="\n")
print(wedge.to_frame("variance_premium").round(4).to_string())
