"""`python -m benchmarks [scale] [details] [predict] [service] [million]`, on idle Linux."""

import sys

from benchmarks import fitting, predicting, serving

if __name__ == "__main__":
    asked = sys.argv[1:] or ["scale", "details", "predict", "million"]
    if "scale" in asked:
        fitting.scale()
    if "details" in asked:
        fitting.details()
    if "predict" in asked:
        predicting.against_the_release()
    if "service" in asked or "million" in asked:
        serving.service(with_million="million" in asked)
