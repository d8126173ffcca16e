"""`python -m benchmarks [scale] [details] [service] [million]`, on an idle Linux machine."""

import sys

from benchmarks import fitting, serving

if __name__ == "__main__":
    asked = sys.argv[1:] or ["scale", "details", "million"]
    if "scale" in asked:
        fitting.scale()
    if "details" in asked:
        fitting.details()
    if "service" in asked or "million" in asked:
        serving.service(with_million="million" in asked)
