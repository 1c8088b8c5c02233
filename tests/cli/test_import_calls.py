"""`swarmbid import` finds calls in the Service names that pods are given."""

import pytest

from tests.cli.builders import app, manifest, reference, workload
from tests.cli.test_import import imported, run_import


def backend(name="db", service=None, namespace=None, **spec):
    body = workload(name, namespace=namespace)
    body["spec"]["template"]["metadata"]["labels"] = {"app": name, "more": "x"}
    return [body, manifest("Service", service or name, namespace, spec={"selector": {"app": name}} | spec)]


def caller(namespace=None, volumes=None, **container):
    body = workload("web", namespace=namespace, **({"volumes": volumes} if volumes else {}))
    body["spec"]["template"]["spec"]["containers"][0] |= container
    return body


def env(**variables):
    return [{"name": name, "value": value} for name, value in variables.items()]


def calls(*objects, **options):
    (result,) = (each for each in imported(*objects, **options) if each["kind"] == "MicroserviceApp")
    return {
        (each["name"], call["to"])
        for each in result["spec"]["microservices"]
        for call in each.get("calls", ())
    }


FOUND = {("web", "db")}


@pytest.mark.parametrize(
    "value",
    [
        "db:5432",
        "DB:5432",
        "http://db",
        "https://db/path?x=1",
        "postgres://user:p%40ss@db:5432/shop",
        "redis://:secret@db",
        "jdbc:postgresql://db/shop",
        "jdbc:sqlserver://db;databaseName=shop",
        "jdbc:oracle:thin:@db:1521:shop",
        "jdbc:oracle:thin:@//db/shop",
        "mongodb://other:1,db/shop",
        "other:9092,db:9092",
        "user:pass@tcp(db:3306)/shop",
        "dns:///db",
        "Host=db;Username=shop",
        "Data Source=db,1433;User=shop",
        "host=db port=5432 user=shop",
        "-Xmx1g -Dspring.redis.host=db -Dx=y",
        '{"servers": ["other", "db"]}',
        "db.shop",
        "db.shop:5432",
        "db.shop.svc",
        "db.shop.svc.cluster.local",
        "db.shop.svc.example.org.:5432",
        "db-0.db:5432",
        "db-0.db.shop.svc.cluster.local",
        "db:$(PORT)",
        "$(DB_SERVICE_HOST)",
    ],
)
def test_an_address_in_any_usual_form(value):
    assert calls(caller("shop", env=env(SETTING=value)), *backend(namespace="shop")) == FOUND


@pytest.mark.parametrize(
    "name", ["DB_HOST", "PGHOST", "REDIS_ADDR", "DETAILS_HOSTNAME", "KAFKA_BROKERS", "BACKEND", "DB", "CART"]
)
def test_a_bare_name_where_an_address_is_expected(name):
    assert calls(caller(env=env(**{name: "db"})), *backend()) == FOUND


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("DB_USER", "db"),
        ("DB_NAME", "db"),
        ("MYSQL_DATABASE", "db"),
        ("STORAGE_TYPE", "db"),
        ("OTEL_SERVICE_NAME", "db"),
        ("URL", "https://db.example.com"),
        ("URL", "https://example.db:443"),
        ("URL", "https://example.com/db:5432"),
        ("URL", "postgres://db:1234@elsewhere/db"),
        ("HOST", "db.other.svc.cluster.local"),
        ("HOST", "db.other"),
        ("HOST", "my-db:5432"),
        ("HOST", "db-replica"),
        ("IMAGE", "db:16.2"),
    ],
)
def test_what_only_resembles_an_address_is_no_call(name, value):
    assert not calls(caller("shop", env=env(**{name: value})), *backend(namespace="shop"))


SETTINGS = manifest("ConfigMap", "settings", data={"DB_HOST": "db"})


@pytest.mark.parametrize(
    "fields",
    [
        {"args": ["--backend-url=http://db:9898/echo"]},
        {"args": ["--host", "db", "--port", "5432"]},
        {"command": ["sh", "-c", "until pg_isready -h db -p 5432; do sleep 1; done"]},
        {"env": env(WHERE="db", URL="http://$(WHERE):80")},
        {"envFrom": [{"configMapRef": {"name": "settings"}}]},
        {"env": [{"name": "HOST", "valueFrom": {"configMapKeyRef": {"name": "settings", "key": "DB_HOST"}}}]},
        {"volumes": [{"name": "v", "configMap": {"name": "settings"}}]},
        {"volumes": [{"name": "v", "projected": {"sources": [{"configMap": {"name": "settings"}}]}}]},
    ],
)
def test_arguments_and_the_config_maps_in_use(fields):
    assert calls(caller(**fields), SETTINGS, *backend()) == FOUND


@pytest.mark.parametrize(
    "text",
    [
        "database:\n  host: db\n  user: shop\n",
        "upstream app {\n  server db;\n}\n",
        "location / { proxy_pass http://db; }",
        'host = "db"  # the primary\r\nport = 1\r\n',
        "<url>jdbc:mysql://db/shop</url>",
    ],
)
def test_a_configuration_file(text):
    files = manifest("ConfigMap", "files", data={"app.conf": text})
    assert calls(caller(volumes=[{"name": "v", "configMap": {"name": "files"}}]), files, *backend()) == FOUND
    assert not calls(caller(), files, *backend())


def test_a_service_leads_to_every_workload_behind_it_and_never_to_the_caller():
    versions = [backend(name)[0] for name in ("v1", "v2")]
    for each in versions:
        each["spec"]["template"]["spec"]["containers"][0]["env"] = env(PUBLIC_URL="http://reviews")
    service = manifest("Service", "reviews", spec={"selector": {"more": "x"}})
    alias = manifest("Service", "alias", spec={"externalName": "reviews.default.svc.cluster.local"})
    assert calls(caller(env=env(URL="http://alias")), *versions, service, alias) == {
        ("web", "v1"),
        ("web", "v2"),
    }


def test_written_calls_are_kept_and_a_second_run_changes_nothing():
    written = [{"to": "db", "maxLatencyMs": 5}, {"to": "mail"}]
    shop = app(reference("web", calls=written), reference("db"), reference("mail"))
    given = [caller(env=env(A="db:54", B="cache:63")), *backend(), *backend("cache"), workload("mail"), shop]
    result, once = run_import(*given), imported(*given)
    assert "found 2 calls between the microservices of MicroserviceApp shop; kept the 2" in result.stderr
    assert once[-1]["spec"]["microservices"][0]["calls"] == [*written, {"to": "cache"}]
    assert imported(*once) == once
    assert imported(*given, options=["--no-calls"])[-1]["spec"]["microservices"][0]["calls"] == written


def test_malformed_objects_and_huge_settings_are_passed_over():
    odd = [
        manifest("Service", "a", spec={"selector": ["x"]}),
        manifest("Service", "b", spec={"externalName": "b"}),
        manifest("ConfigMap", "settings", data={"n": 5, "long": "a" * 200_000 + "://" * 50_000}),
    ]
    doubling = [{"name": f"V{n}", "value": f"$(V{n - 1})$(V{n - 1})" if n else "http://b"} for n in range(64)]
    web = caller(env=doubling, envFrom=[7, {"configMapRef": {"name": "settings"}}], args=["--host=db", 1])
    assert calls(web, *odd, *backend()) == FOUND
