"""The Open Inference Protocol and MLflow scoring give /predict's numbers, under its rules."""

import gzip
import json
import math
from contextlib import closing

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from tests.support.data import example
from tests.support.processes import PATIENCE, Server, eventually, ibr

X, _, FEATURES = example("ozone")
ROWS = X[:3].tolist()
RECORDS = [dict(zip(FEATURES, row, strict=True)) for row in ROWS]
COLUMNS = dict(zip(FEATURES, X[:3].T.tolist(), strict=True))
HEADER_LENGTH = "Inference-Header-Content-Length"
CSV = {"Content-Type": "text/csv"}
SITES, BATCHES = ["north", "Zürich", "Total"], [2**53 + 1, 7]

both_modes = pytest.mark.parametrize("binary", [True, False], ids=["binary", "json"])


def connect(server):
    address = f"127.0.0.1:{server.port}"
    return closing(triton.InferenceServerClient(address, network_timeout=PATIENCE))


def tensor(name, values, binary=True):
    made = triton.InferInput(name, list(values.shape), np_to_triton_dtype(values.dtype))
    return made.set_data_from_numpy(values, binary_data=binary)


def json_tensor(**changes):
    return {"name": "x", "shape": [3, 8], "datatype": "FP64", "data": ROWS} | changes


def as_csv(*lines):
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def assert_same(found, expected):
    """Null and NaN are one. The last digits depend on how many rows go together."""
    found, expected = np.array(found, float), np.array(expected, float)
    np.testing.assert_allclose(found, expected, rtol=1e-9, strict=True)


def inference_error(response, status=400):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/json"
    assert set(response.json()) == {"error"}
    return response.json()["error"]


def mlflow_error(response, status=400, code="BAD_REQUEST"):
    assert response.status_code == status, response.text
    assert set(response.json()) == {"error_code", "message"}
    assert response.json()["error_code"] == code
    return response.json()["message"]


@pytest.fixture
def client(server):
    with connect(server) as connected:
        yield connected


@pytest.fixture(scope="module")
def model(api, ozone):
    return api.fit(ozone, "O3", df=1.1, name="protocols", missing="drop")


@pytest.fixture(scope="module")
def expected(api, model):
    return api.predict(model, ROWS)["predictions"]


@pytest.fixture(scope="module")
def mixed_table(api):
    rows = [
        (
            i / 4,
            SITES[i % 3],
            BATCHES[i % 2],
            f"2024-01-{1 + i * 7 % 28:02}",
            math.sin(i / 9) + i % 3,
        )
        for i in range(90)
    ]
    text = as_csv(["x", "site", "batch", "day", "y"], *rows)
    return api.upload(text, types='{"batch": "category"}', keep_totals="true")


@pytest.fixture(scope="module")
def mixed(api, mixed_table):
    features = ["x", "site", "batch", "day"]
    return api.fit(mixed_table, "y", features=features, df=1.2, iterations=20, missing="drop")


@pytest.fixture(scope="module")
def curve(api, mixed_table):
    return api.fit(mixed_table, "y", features=["x"], df=3, iterations=20)


class TestOpenInference:
    def test_health_and_metadata(self, client, model, mixed):
        assert client.is_server_live()
        assert client.is_server_ready()
        assert client.get_server_metadata()["extensions"] == ["binary_tensor_data"]
        assert client.is_model_ready("protocols", "1")
        assert not client.is_model_ready("protocols", "2")
        assert not client.is_model_ready("absent")
        metadata = client.get_model_metadata("protocols")
        assert (metadata["name"], metadata["versions"]) == ("protocols", ["1"])
        assert [each["name"] for each in metadata["inputs"]] == FEATURES
        assert metadata["outputs"] == [{"name": "predictions", "datatype": "FP64", "shape": [-1]}]
        kinds = [each["datatype"] for each in client.get_model_metadata(mixed["id"])["inputs"]]
        assert kinds == ["FP64", "BYTES", "BYTES", "BYTES"]

    def test_the_clients_defaults(self, client, model, expected):
        result = client.infer("protocols", [tensor("input", X[:3])], request_id="é-1")
        assert result.as_numpy("predictions").tolist() == expected
        assert result.get_output("predictions")["parameters"] == {"binary_data_size": 24}
        answer = result.get_response()
        assert (answer["id"], answer["model_name"]) == ("é-1", "protocols")
        assert answer["parameters"] == {"model_id": model["id"], "flagged_rows": 0}

    def test_json_mode(self, client, expected):
        outputs = [triton.InferRequestedOutput("predictions", binary_data=False)]
        result = client.infer("protocols", [tensor("input", X[:3], False)], outputs=outputs)
        assert result.get_output("predictions")["data"] == expected

    @both_modes
    @pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "int16", "int64"])
    @pytest.mark.parametrize("rows", [0, 1, 330])
    def test_datatypes(self, api, client, model, binary, dtype, rows):
        values = X[:rows].astype(dtype)
        found = client.infer("protocols", [tensor("input", values, binary)])
        assert_same(
            found.as_numpy("predictions"), api.predict(model, values.tolist())["predictions"]
        )

    @both_modes
    def test_a_matrix_may_have_a_features_name(self, client, expected, binary):
        found = client.infer("protocols", [tensor("temp", X[:3], binary)])
        assert_same(found.as_numpy("predictions"), expected)

    @pytest.mark.parametrize("shape", [(3,), (3, 1)])
    def test_tensors_are_matched_by_name(self, client, expected, shape):
        tensors = [
            tensor(name, np.reshape(COLUMNS[name], shape), binary=at % 2 == 0)
            for at, name in enumerate(reversed(FEATURES))
        ]
        assert_same(client.infer("protocols", tensors).as_numpy("predictions"), expected)

    @pytest.mark.parametrize("shape", [(3,), (3, 1)])
    def test_one_feature(self, api, client, curve, shape):
        found = client.infer(curve["id"], [tensor("any", np.reshape([1.0, 2, 3], shape))])
        wanted = api.predict(curve, [[1], [2], [3]])["predictions"]
        assert_same(found.as_numpy("predictions"), wanted)

    @both_modes
    @pytest.mark.parametrize("repeats", [1, 40])
    def test_categories_and_dates(self, api, client, mixed, binary, repeats):
        columns = {
            "x": np.array([1, 2, np.nan, 4] * repeats),
            "site": np.array(["Zürich", "north", "north", "Mars"] * repeats, object),
            "batch": np.array(BATCHES * 2 * repeats, np.uint64),
            "day": np.array(["2024-01-08"] * 4 * repeats, object),
        }
        result = client.infer(mixed["id"], [tensor(*each, binary) for each in columns.items()])
        rows = [[1, "Zürich", BATCHES[0], "2024-01-08"], [2, "north", 7, "2024-01-08"]]
        wanted = api.predict(mixed, rows)["predictions"]
        assert None not in wanted
        assert_same(result.as_numpy("predictions"), [*wanted, None, None] * repeats)
        notes = result.get_response()["parameters"]
        assert notes["flagged_rows"] == 2 * repeats
        assert notes["first_flag"].startswith("Row 2: 'x' has no value. A model fitted with")

    def test_intervals_and_slopes(self, api, client, model):
        options = {"interval": "confidence", "level": 0.8, "slopes": True}
        result = client.infer("protocols", [tensor("x", X[:3])], parameters=options)
        wanted = api.predict(model, ROWS, **options)
        for name in ("predictions", "lower", "upper", "std_errors"):
            assert_same(result.as_numpy(name), wanted[name])
        assert_same(result.as_numpy("slopes"), [list(row.values()) for row in wanted["slopes"]])

    def test_chosen_outputs_each_in_its_own_mode(self, api, client, model):
        modes = {"upper": True, "slopes": False, "lower": True}
        outputs = [triton.InferRequestedOutput(*each) for each in modes.items()]
        result = client.infer("protocols", [tensor("x", X[:3])], outputs=outputs)
        sent = {each["name"]: "data" not in each for each in result.get_response()["outputs"]}
        assert sent == modes
        wanted = api.predict(model, ROWS, interval="prediction", slopes=True)
        assert_same(result.as_numpy("upper"), wanted["upper"])
        assert_same(result.as_numpy("lower"), wanted["lower"])
        assert_same(result.as_numpy("slopes"), [list(row.values()) for row in wanted["slopes"]])

    @both_modes
    @pytest.mark.parametrize("algorithm", ["gzip", "deflate"])
    def test_compression(self, client, expected, binary, algorithm):
        result = client.infer(
            "protocols",
            [tensor("x", X[:3], binary)],
            request_compression_algorithm=algorithm,
            response_compression_algorithm=algorithm,
        )
        assert_same(result.as_numpy("predictions"), expected)

    def test_the_client_shows_our_errors(self, client, model):
        with pytest.raises(InferenceServerException, match=r"\[404\].*absent"):
            client.infer("absent", [tensor("x", X[:3])])
        with pytest.raises(InferenceServerException, match=r"\[400\].*Send \[n, 8\]"):
            client.infer("protocols", [tensor("x", X[:3].T)])
        classes = [triton.InferRequestedOutput("predictions", class_count=2)]
        with pytest.raises(InferenceServerException, match=r"\[400\].*classification"):
            client.infer("protocols", [tensor("x", X[:3])], outputs=classes)

    def test_nested_data(self, api, model, expected):
        response = api.post("/v2/models/protocols/infer", json={"inputs": [json_tensor()]})
        assert response.json()["outputs"][0]["data"] == expected
        assert response.headers["x-model-id"] == model["id"]

    @pytest.mark.parametrize(
        ("changes", "named"),
        [
            ({"data": X[:3].T.tolist()}, "nested as [8, 3]"),
            ({"data": [ROWS[0], ROWS[1][:7], [*ROWS[2], 1]]}, "different lengths"),
            ({"data": [[1], *range(23)]}, "different lengths"),
            ({"data": [1, 2]}, "do not fill"),
            ({"data": None}, "neither"),
            ({"shape": []}, "shape []"),
            ({"shape": [24]}, "shape [24]"),
            ({"shape": [-1, 8]}, "shape"),
            ({"shape": [2**64, 8]}, "shape"),
            ({"datatype": "FP128"}, "datatype"),
            ({"name": "temp", "shape": [8], "data": ROWS[0]}, "'vh'"),
            ({"parameters": {"binary_data_size": 0}}, "both"),
            ({"parameters": {"binary_data_size": -1}}, "count of bytes"),
        ],
    )
    def test_bad_tensors(self, api, model, changes, named):
        response = api.post("/v2/models/protocols/infer", json={"inputs": [json_tensor(**changes)]})
        assert named in inference_error(response)

    @pytest.mark.parametrize(
        ("changes", "named"),
        [
            ({"inputs": []}, "inputs"),
            ({"inputs": [json_tensor(name="vh", shape=[1], data=[1])] * 2}, "once"),
            ({"outputs": [{"name": "y"}]}, "'y'"),
            ({"parameters": {"level": 2}}, "level"),
            ({"parameters": {"interval": ["wide"]}}, "interval"),
        ],
    )
    def test_bad_requests(self, api, model, changes, named):
        response = api.post(
            "/v2/models/protocols/infer", json={"inputs": [json_tensor()]} | changes
        )
        assert named in inference_error(response)

    def test_tensors_of_different_lengths(self, client, model):
        tensors = [tensor(name, np.ones(2 + (name == "vis"))) for name in FEATURES]
        with pytest.raises(InferenceServerException, match="differ in length"):
            client.infer("protocols", tensors)

    @pytest.mark.parametrize(
        ("datatype", "size", "tail", "length", "named"),
        [
            ("FP64", 64, bytes(63), None, "only 63"),
            ("FP64", 64, bytes(65), None, "no tensor"),
            ("FP64", 63, bytes(63), None, "whole number"),
            ("FP32", 64, bytes(64), None, "do not fill"),
            ("BYTES", 5, b"\xff\xff\xff\xffa", None, "cut off"),
            ("BYTES", 5, b"\x01\0\0\0\xff", None, "UTF-8"),
            ("FP64", 64, bytes(64), "9999", HEADER_LENGTH),
            ("FP64", 64, bytes(64), "-1", HEADER_LENGTH),
            ("FP64", 64, bytes(64), "10", "JSON"),
        ],
        ids=lambda value: len(value) if isinstance(value, bytes) else None,
    )
    def test_bad_binary_data(self, api, model, datatype, size, tail, length, named):
        sizes = {"binary_data_size": size}
        described = json_tensor(shape=[1, 8], datatype=datatype, data=None, parameters=sizes)
        head = json.dumps({"inputs": [described]}).encode()
        headers = {HEADER_LENGTH: length or str(len(head))}
        response = api.post("/v2/models/protocols/infer", content=head + tail, headers=headers)
        assert named in inference_error(response)

    @pytest.mark.parametrize("rest", ["config", "versions/0", "versions/²", "versions/" + "9" * 30])
    def test_unknown_paths(self, api, model, rest):
        assert inference_error(api.get(f"/v2/models/protocols/{rest}"), 404)


class TestMlflow:
    path = "/models/protocols/invocations"

    @pytest.mark.parametrize(
        "body",
        [
            {"dataframe_split": {"columns": FEATURES, "index": [7, 8, 9], "data": ROWS}},
            {"dataframe_split": {"columns": FEATURES[::-1], "data": X[:3, ::-1].tolist()}},
            {"dataframe_split": {"columns": list(range(8)), "data": ROWS}},
            {"dataframe_split": {"data": ROWS}},
            {"dataframe_records": [{"O3": 1} | record for record in RECORDS]},
            {"instances": ROWS},
            {"instances": RECORDS},
            {"instances": [{name: [value] for name, value in each.items()} for each in RECORDS]},
            {"inputs": ROWS},
            {"inputs": COLUMNS},
            {"inputs": {name: [[value] for value in each] for name, each in COLUMNS.items()}},
        ],
    )
    def test_json_forms(self, api, model, expected, body):
        response = api.post(self.path, json=body)
        assert list(response.json()) == ["predictions"], response.text
        assert_same(response.json()["predictions"], expected)
        assert response.headers["x-model-id"] == model["id"]

    @pytest.mark.parametrize("media_type", ["text/csv", "application/csv; charset=utf-8"])
    @pytest.mark.parametrize(
        "text",
        [
            as_csv(FEATURES, *ROWS),
            as_csv(FEATURES[::-1], *X[:3, ::-1]),
            "\ufeff" + as_csv(FEATURES, *ROWS, []).replace("\n", "\r\n"),
            as_csv(["", *FEATURES], *([at, *row] for at, row in enumerate(ROWS))),
            as_csv(range(8), *ROWS),
            as_csv(*ROWS),
        ],
        ids=["named", "reordered", "windows", "indexed", "numbered", "bare"],
    )
    def test_csv(self, api, expected, media_type, text):
        answer = api.ok("POST", self.path, content=text, headers={"Content-Type": media_type})
        assert_same(answer["predictions"], expected)

    def test_empty_csv_rows_keep_their_places(self, api, expected):
        text = as_csv(FEATURES, [""] * 8, ROWS[0], [""] * 8, ROWS[1], [""] * 8)
        answer = api.ok("POST", self.path, content=text, headers=CSV)
        assert_same(answer["predictions"], [None, expected[0], None, expected[1], None])
        assert [flag["row"] for flag in answer["flags"]] == [0, 2, 4]

    def test_a_last_csv_row_that_looks_like_totals_is_scored(self, api, mixed):
        rows = [[1, "Zürich", 7, "2024-01-08"], [2, "Total", BATCHES[0], "2024-01-15"]]
        text = as_csv(mixed["features"], *rows)
        answer = api.ok("POST", f"/models/{mixed['id']}/invocations", content=text, headers=CSV)
        assert None not in answer["predictions"]
        assert_same(answer["predictions"], api.predict(mixed, rows)["predictions"])

    def test_one_feature(self, api, curve):
        path = f"/models/{curve['id']}/invocations"
        wanted = api.predict(curve, [[1], [None], [3]])["predictions"]
        assert_same(api.ok("POST", path, json={"instances": [1, None, 3]})["predictions"], wanted)
        for text in ('x\n1\n""\n3\n', "x\n1\n\n3\n"):
            assert_same(api.ok("POST", path, content=text, headers=CSV)["predictions"], wanted)
        assert "names or values" in mlflow_error(api.post(path, content="0\n1\n", headers=CSV))

    def test_features_named_by_numbers_are_matched_by_name(self, api):
        table = api.upload(as_csv(["1", "0", "y"], *X[:60, [0, 3, 6]]), header_row="1")
        fitted = api.fit(table, "y", df=1.2, iterations=20)
        body = {"dataframe_split": {"columns": [0, 1], "data": [[50, 5700]]}}
        answer = api.ok("POST", f"/models/{fitted['id']}/invocations", json=body)
        assert_same(answer["predictions"], api.predict(fitted, [[5700, 50]])["predictions"])

    def test_options_in_params_or_in_the_query(self, api, model):
        options = {"interval": "prediction", "level": 0.8}
        wanted = api.predict(model, ROWS, **options)
        by_params = api.ok("POST", self.path, json={"inputs": ROWS, "params": options})
        by_query = api.ok("POST", self.path, content=as_csv(*ROWS), headers=CSV, params=options)
        for name in ("predictions", "lower", "upper", "std_errors"):
            assert_same(by_params[name], wanted[name])
            assert_same(by_query[name], wanted[name])

    def test_nan_as_python_writes_it_spoils_one_row(self, api, expected):
        text = json.dumps({"inputs": [ROWS[0], [math.nan] * 8]})
        assert_same(api.ok("POST", self.path, content=text)["predictions"], [expected[0], None])

    def test_compression(self, api, expected):
        headers = {"Content-Encoding": "gzip"}
        packed = gzip.compress(json.dumps({"inputs": ROWS}).encode())
        answer = api.ok("POST", self.path, content=packed, headers=headers)
        assert_same(answer["predictions"], expected)
        cut = gzip.compress(as_csv(FEATURES, *X).encode())[:-100]
        assert mlflow_error(api.post(self.path, content=cut, headers=headers | CSV))

    @pytest.mark.parametrize(
        ("body", "named"),
        [
            ({}, "exactly one"),
            (RECORDS, "exactly one"),
            ({"inputs": ROWS, "instances": ROWS}, "exactly one"),
            ({"rows": ROWS}, "'rows'"),
            ({"inputs": "text"}, "inputs"),
            ({"inputs": [[1, 2]]}, "needs 8"),
            ({"inputs": [ROWS[0], 1]}, "Row 1"),
            ({"inputs": COLUMNS | {"vis": [1]}}, "differ in length"),
            ({"inputs": ROWS, "params": {"intervals": "prediction"}}, "intervals"),
            ({"dataframe_records": [{"vh": 1}]}, "'wind'"),
            ({"dataframe_split": {"names": FEATURES[::-1], "data": ROWS}}, "names"),
            ({"dataframe_split": {"columns": ["vh"] * 8, "data": ROWS}}, "twice"),
            ({"dataframe_split": {"columns": FEATURES, "data": [ROWS[0], [1]]}}, "Row 1"),
        ],
    )
    def test_bad_json(self, api, model, body, named):
        assert named in mlflow_error(api.post(self.path, json=body))

    @pytest.mark.parametrize(
        ("content", "named"),
        [
            (b"", "no rows"),
            (b"vh,wind\n1,2\n", "'humidity'"),
            (b'vh,wind\n"1,2\n', "not valid CSV"),
            (b"\xff\xfev\0h\0", "UTF-8"),
            (b"vh,wind\n1,2,3\n", "Row 0"),
        ],
    )
    def test_bad_csv(self, api, model, content, named):
        assert named in mlflow_error(api.post(self.path, content=content, headers=CSV))

    def test_ping_and_unknown_models(self, api, model):
        assert api.read("/models/protocols/ping") == {"model_id": model["id"]}
        for response in (
            api.get("/models/absent/ping"),
            api.post("/models/absent/invocations", json={"inputs": ROWS}),
        ):
            assert "absent" in mlflow_error(response, 404, "RESOURCE_DOES_NOT_EXIST")


def test_both_follow_versions_and_aliases(api, client, ozone, name):
    fits = [api.fit(ozone, "O3", df=1.1, iterations=k, name=name) for k in (5, 50)]

    def assert_answered_by(fitted, version):
        wanted = api.predict(fitted, ROWS)["predictions"]
        reference = f"{name}@{version}" if version else name
        for result in (
            client.infer(name, [tensor("x", X[:3])], model_version=version),
            client.infer(reference, [tensor("x", X[:3])]),
        ):
            assert result.get_response()["model_version"] == str(fitted["version"])
            assert_same(result.as_numpy("predictions"), wanted)
        response = api.post(f"/models/{reference}/invocations", json={"inputs": ROWS})
        assert response.headers["x-model-id"] == fitted["id"]
        assert_same(response.json()["predictions"], wanted)

    assert client.get_model_metadata(name)["versions"] == ["1", "2"]
    assert_answered_by(fits[1], "")
    for fitted in fits:
        assert_answered_by(fitted, str(fitted["version"]))
        api.ok("PUT", f"/models/{name}/aliases/live", json={"version": fitted["version"]})
        assert_answered_by(fitted, "live")


@pytest.mark.slow
class TestKeysAndLimits:
    infer, invoke = "/v2/models/ozone/infer", "/models/ozone/invocations"

    @pytest.fixture(scope="class")
    @classmethod
    def guarded(cls, tmp_path_factory):
        """A server that needs a key, and the header of a key that may only predict."""
        folder = tmp_path_factory.mktemp("guarded")
        with Server(folder, max_predict_rows=3, max_json_bytes=5000) as own:
            own.api.fit(own.api.example(), "O3", df=1.1, name="ozone")
            made = ibr("keys", "create", "scorer", "--role", "predict", cwd=folder)
            assert made.returncode == 0, made.stderr
            eventually(lambda: own.api.get("/models").status_code == 401)
            yield own, {"Authorization": f"Bearer {made.stdout.strip()}"}
        assert "Traceback" not in own.log

    @pytest.mark.parametrize("headers", [{}, {"Authorization": "Bearer wrong"}])
    def test_without_a_good_key(self, guarded, headers):
        api = guarded[0].api
        for response in (
            api.post(self.infer, json={"inputs": [json_tensor()]}, headers=headers),
            api.get("/v2/models/ozone", headers=headers),
        ):
            assert "key" in inference_error(response, 401)
        for response in (
            api.post(self.invoke, json={"inputs": ROWS}, headers=headers),
            api.get("/models/ozone/ping", headers=headers),
        ):
            assert "key" in mlflow_error(response, 401, "UNAUTHENTICATED")

    def test_a_predict_key_is_enough_and_probes_need_none(self, guarded):
        own, key = guarded
        wanted = own.api.ok("POST", "/predict", json={"model": "ozone", "rows": ROWS}, headers=key)
        with connect(own) as keyed:
            assert keyed.is_server_live()
            assert keyed.is_server_ready()
            assert keyed.is_model_ready("ozone", headers=key)
            # A copy, because the client adds its own headers to it.
            result = keyed.infer("ozone", [tensor("x", X[:3])], headers=dict(key))
        assert_same(result.as_numpy("predictions"), wanted["predictions"])
        answer = own.api.ok("POST", self.invoke, json={"inputs": ROWS}, headers=key)
        assert_same(answer["predictions"], wanted["predictions"])
        assert own.api.get("/models/ozone/ping", headers=key).status_code == 200

    @pytest.mark.parametrize(
        ("rows", "setting"), [(4, "IBR_MAX_PREDICT_ROWS"), (330, "IBR_MAX_JSON_BYTES")]
    )
    def test_limits(self, guarded, rows, setting):
        own, key = guarded
        x = X[:rows]
        by_name = dict(zip(FEATURES, x.T.tolist(), strict=True))
        with own.client(headers=key) as api:
            refusal = api.ok("POST", "/predict", 413, json={"model": "ozone", "rows": x.tolist()})
            assert setting in refusal["detail"]
            for tensors in (
                [json_tensor(shape=[rows, 8], data=x.tolist())],
                [json_tensor(name=name, shape=[rows], data=each) for name, each in by_name.items()],
            ):
                response = api.post(self.infer, json={"inputs": tensors})
                assert inference_error(response, 413) == refusal["detail"]
            for response in (
                api.post(self.invoke, json={"instances": x.tolist()}),
                api.post(self.invoke, json={"inputs": by_name}),
                api.post(self.invoke, json={"dataframe_split": {"data": x.tolist()}}),
                api.post(self.invoke, content=as_csv(FEATURES, *x), headers=CSV),
                api.post(self.invoke, content=as_csv(*x), headers=CSV),
            ):
                assert mlflow_error(response, 413) == refusal["detail"]

    def test_one_flat_row_counts_as_one(self, guarded):
        own, key = guarded
        answer = own.api.ok("POST", self.invoke, json={"inputs": ROWS[0]}, headers=key)
        body = {"inputs": [json_tensor(shape=[8], data=ROWS[0])]}
        (output,) = own.api.ok("POST", self.infer, json=body, headers=key)["outputs"]
        assert output["shape"] == [1]
        assert_same(output["data"], answer["predictions"])
