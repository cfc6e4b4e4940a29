import pickle
import traceback

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from helpers import bid, private_pem, public_pem

from binance_orders import AuthenticationFailed, ConfigurationError, Credentials
from binance_orders._wire import encode

TRADITIONAL = serialization.PrivateFormat.TraditionalOpenSSL


def as_pem(key):
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def test_hmac_vectors(captures):
    vectors = captures("signing-vectors.json")["hmac_sha256"]
    assert vectors
    for vector in vectors:
        payload = (
            encode.socket_payload(vector["params"]) if "params" in vector else vector["payload"].encode()
        )
        assert Credentials("k", vector["secret"])._sign(payload) == vector["signature"]


def test_ed25519_vectors(captures):
    section = captures("signing-vectors.json")["ed25519"]
    key = ed25519.Ed25519PrivateKey.from_private_bytes(bytes.fromhex(section["private_key_raw_hex"]))
    for vector in section["vectors"]:
        signature = Credentials("k", as_pem(key))._sign(vector["payload"].encode())
        assert signature == vector["signature"]
        if "signature_in_url" in vector:
            assert encode.quoted_signature(signature) == vector["signature_in_url"]


def test_queries_are_encoded_as_in_the_vectors(captures):
    queries = {it["name"]: it.get("query") for it in captures("signing-vectors.json")["hmac_sha256"]}
    single = {"symbol": "币安人生USDT", "side": "BUY", "type": "MARKET", "quantity": "100"}
    single |= {"newClientOrderId": "a.b:c/d_e-1", "timestamp": 1760000007980}
    assert encode.query(single) == queries["usdm-non-ascii-and-client-id"]
    member = {"symbol": "BTCUSDT", "side": "SELL", "type": "LIMIT", "timeInForce": "GTC", "quantity": "0.001"}
    member |= {"price": "90000.1", "reduceOnly": "true"}
    assert encode.batch_query("POST", [member]) == queries["usdm-batch"].partition("&")[0]


def test_text_stays_text_in_a_query():
    assert encode.query({"a": "x&b=1", "c": "%+ #"}) == "a=x%26b%3D1&c=%25%2B%20%23"


@pytest.mark.parametrize("key", ["hmac", "rsa", "ed25519"])
async def test_each_kind_of_key_places_orders(connect, key):
    client = await connect(key)
    results = await client.place_batch([bid(), bid(client_order_id="a:b/c")])
    assert [it.status for it in (*results, await client.place(bid()))] == ["NEW"] * 3


SAVED_AS = {
    "crlf": lambda pem: pem.replace("\n", "\r\n").encode(),
    "cr": lambda pem: pem.replace("\n", "\r").encode(),
    "bom": lambda pem: pem.encode("utf-8-sig"),
    "utf-16": lambda pem: pem.encode("utf-16"),
    "utf-16 without a mark": lambda pem: pem.encode("utf-16-le"),
    "one line": lambda pem: pem.replace("\n", " ").encode(),
    "escaped and quoted": lambda pem: ('"' + pem.replace("\n", "\\n") + '"').encode(),
    "indented, with a note": lambda pem: ("my key\n\n  " + pem.replace("\n", "  \n  ")).encode(),
    "without its frame": lambda pem: "".join(pem.splitlines()[1:-1]).encode(),
}


@pytest.mark.parametrize("kind", ["rsa", "ed25519"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_key_files_as_people_save_them(tmp_path, kind, form):
    (path := tmp_path / "key.pem").write_bytes(SAVED_AS[form](private_pem(kind)))
    credentials = Credentials.from_pem("k", str(path))
    assert credentials.kind == kind
    assert credentials._sign(b"x") == Credentials("k", private_pem(kind))._sign(b"x")


@pytest.mark.parametrize("form", [serialization.PrivateFormat.PKCS8, TRADITIONAL])
def test_encrypted_keys(form):
    pem = private_pem("rsa", b"hunter2", form).replace("\n", "\r\n")
    assert Credentials.from_pem("k", pem, password="hunter2").kind == "rsa"
    with pytest.raises(ConfigurationError, match="encrypted, and no password"):
        Credentials.from_pem("k", pem)
    with pytest.raises(ConfigurationError, match="password is wrong"):
        Credentials.from_pem("k", pem, password="hunter3")


SECRET = "TOP" + "SECRET"


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Credentials("", SECRET), "api_key is empty"),
        (lambda: Credentials(SECRET + "\r\nX: 1", "s"), "line break"),
        (lambda: Credentials("k", None), "must be text"),
        (lambda: Credentials("k", f"{SECRET}.pem"), "from_pem"),
        (lambda: Credentials("k", public_pem("rsa")), "public key"),
        (lambda: Credentials("k", as_pem(ec.generate_private_key(ec.SECP256R1()))), "neither"),
        (lambda: Credentials.from_pem("k", SECRET), "cannot be read as a file"),
        (lambda: Credentials.from_pem("k", private_pem("rsa")[:300]), "END PRIVATE KEY"),
        (
            lambda: Credentials("k", f"-----BEGIN PRIVATE KEY-----\n{SECRET}\n-----END PRIVATE KEY-----"),
            "damaged",
        ),
    ],
)
def test_bad_keys_fail_at_once_without_showing_themselves(build, cause):
    with pytest.raises(ConfigurationError, match=cause) as caught:
        build()
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_from_env(monkeypatch, tmp_path):
    for name in ("API_KEY", "API_SECRET", "PRIVATE_KEY_FILE"):
        monkeypatch.delenv(f"BINANCE_{name}", raising=False)
    with pytest.raises(ConfigurationError, match="BINANCE_API_KEY"):
        Credentials.from_env()
    monkeypatch.setenv("BINANCE_API_KEY", ' "key"\r')
    monkeypatch.setenv("BINANCE_API_SECRET", "secret\n")
    assert Credentials.from_env()._sign(b"x") == Credentials("key", "secret")._sign(b"x")
    (path := tmp_path / "key").write_text(private_pem("ed25519", b"pw"))
    monkeypatch.setenv("BINANCE_PRIVATE_KEY_FILE", str(path))
    with pytest.raises(ConfigurationError, match="both are set"):
        Credentials.from_env()
    monkeypatch.setenv("BINANCE_API_SECRET", "")
    monkeypatch.setenv("BINANCE_PRIVATE_KEY_PASSWORD", "pw")
    assert Credentials.from_env().kind == "ed25519"


def test_credentials_do_not_show_or_pickle():
    credentials = Credentials(SECRET, SECRET)
    assert repr(credentials) == "<Credentials hmac>"
    with pytest.raises(TypeError):
        pickle.dumps(credentials)


@pytest.mark.parametrize(("api_key", "code"), [("sim-key", -1022), ("other", -2015)])
async def test_a_wrong_key_fails_on_opening_with_a_hint(connect, api_key, code):
    with pytest.raises(AuthenticationFailed) as caught:
        await connect(credentials=Credentials(api_key, "wrong"))
    assert caught.value.code == code
    assert "key" in caught.value.hint
