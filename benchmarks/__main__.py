"""`python -m benchmarks [PART...]`, on idle Linux. Each part is named below."""

import sys

from benchmarks import fitting, jobs, links, overload, predicting, round_trip, serving
from benchmarks.measuring import print_blas

if __name__ == "__main__":
    asked = sys.argv[1:] or [
        "scale",
        "details",
        "links",
        "predict",
        "million",
        "overload",
        "scaling",
        "wide",
    ]
    print_blas()
    if "scale" in asked:
        fitting.scale()
    if "details" in asked:
        fitting.details()
    if "links" in asked:
        links.against_gaussian()
    if "predict" in asked:
        predicting.against_the_release()
    if "service" in asked or "million" in asked:
        serving.service(with_million="million" in asked)
    if "overload" in asked:
        overload.overload()
    if "scaling" in asked:
        jobs.scaling()
    if "wide" in asked:
        jobs.wide()
    if "round_trip" in asked:
        round_trip.round_trip()
