"""The baseline for serving: a FastAPI route that parses /predict's body and does nothing."""

import sys

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel

application = FastAPI()


class Body(BaseModel):
    model: str
    rows: list[dict[str, float]]


@application.get("/health")
async def health():
    return {}


@application.post("/predict")
async def predict(body: Body):
    return {"predictions": [0.0]}


if __name__ == "__main__":
    uvicorn.run(application, port=int(sys.argv[-1]), log_level="warning")
