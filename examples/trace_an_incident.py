"""From one wrong answer to a repaired model. Usage: python trace_an_incident.py DATA INPUT...

DATA has class folders, and the inputs got an answer that they should not have.
"""

import sys

import pgrl_mm

data, *inputs = sys.argv[1:]
deployed = pgrl_mm.train(data, defense="none", out="deployed")
print(deployed.trace(inputs, "incident"))

# Open incident/trace.html first, and go on only if you agree with what it proposes.
repaired = pgrl_mm.train(data, decisions="incident/decisions.json", out="repaired")
for before, after in zip(deployed.predict(inputs), repaired.predict(inputs), strict=True):
    print(f"{before['path']} was taken for {before['label']}, and is now taken for {after['label']}.")
