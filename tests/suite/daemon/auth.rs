//! Who gets into the API, and how much they may ask of it.

use std::{
    fs,
    io::{Read, Write},
    os::unix::fs::PermissionsExt,
};

use mcx_gateway::internal::{
    client::{Client, Credentials},
    lab::LocalGateway,
};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;

use crate::support::*;

#[test]
fn tokens_decide_who_may_read_and_who_may_write() {
    let gateway = LocalGateway::start("api.read_token = \"reader\"").unwrap();
    let client = |token: &str| Client::with_token(gateway.client.url(), token).unwrap();
    for wrong in [
        "",
        "wrong",
        &gateway.token[1..],
        &format!("{}0", gateway.token),
    ] {
        assert_eq!(refusal(client(wrong).get("/v1/calls")).0, 401);
        assert!(
            ["/healthz", "/readyz", "/metrics"]
                .iter()
                .all(|path| client(wrong).get(path).is_ok())
        );
    }
    client("reader").get("/v1/calls").unwrap();
    let writes = [
        client("reader").put("/v1/calls/c", &json!({"role": "controlling"})),
        client("reader").patch("/v1/calls/c", &json!({})),
        client("reader").post("/v1/drain", &json!({})),
    ];
    assert_eq!(writes.map(|write| refusal(write).0), [403; 3]);
}

#[test]
fn with_no_file_only_the_daemons_user_holds_the_token() {
    let mut process = Process::new("");
    let mut bare = command(&["run"]);
    bare.env("HOME", process.folder.path())
        .env("MCX_API_LISTEN", format!("{}:8470", process.ip));
    let stranger = process.launch_with(bare);
    assert_eq!(refusal(stranger.get("/v1/keys")).0, 401);
    let from_a_page = raw_request(
        &stranger,
        "POST /v1/drain HTTP/1.1\r\nOrigin: https://example.org\r\nContent-Type: text/plain",
        b"",
    );
    assert!(
        from_a_page.starts_with("HTTP/1.1 401")
            && !from_a_page.to_lowercase().contains("access-control")
    );
    let state = process.path(".local/share/mcx-gateway");
    let mode = |name| fs::metadata(state.join(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        [".", "api-token", "state.key"].map(mode),
        [0o700, 0o600, 0o600]
    );
    let token = fs::read_to_string(state.join("api-token")).unwrap();
    Client::with_token(stranger.url(), &token)
        .unwrap()
        .get("/v1/keys")
        .unwrap();
    assert!(!process.log().contains(token.trim()));
}

#[test]
fn tls_can_demand_a_client_certificate() {
    let mut process = Process::new(
        "api.tls_certificate = \"server.pem\"\napi.tls_key = \"server.pem\"\napi.tls_client_ca = \"ca.pem\"",
    );
    let authority = || {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
    };
    let (ours, foreign) = (authority(), authority());
    fs::write(process.path("ca.pem"), ours.pem()).unwrap();
    for (file, issuer) in [
        ("server.pem", &ours),
        ("client.pem", &ours),
        ("foreign.pem", &foreign),
    ] {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([process.ip.to_string()])
            .unwrap()
            .signed_by(&key, issuer)
            .unwrap();
        fs::write(process.path(file), certificate.pem() + &key.serialize_pem()).unwrap();
    }
    assert!(process.launch().get("/healthz").is_err());
    let admitted = |identity: Option<&str>| {
        let credentials = Credentials {
            token: Some(TOKEN.into()),
            token_file: None,
            ca: Some(process.path("ca.pem")),
            identity: identity.map(|file| process.path(file)),
        };
        Client::new(&format!("https://{}:8470", process.ip), &credentials)
            .unwrap()
            .get("/v1/keys")
            .is_ok()
    };
    assert_eq!(
        [None, Some("foreign.pem"), Some("client.pem")].map(admitted),
        [false, false, true]
    );
}

#[test]
fn large_deep_and_slow_requests_are_refused() {
    let gateway = LocalGateway::start("api.max_body_bytes = 2000\napi.timeout_s = 1").unwrap();
    let put = |headers: &str, body: &[u8]| {
        raw_request(
            &gateway.client,
            &format!(
                "PUT /v1/calls/c HTTP/1.1\r\nAuthorization: Bearer {}\r\n{headers}",
                gateway.token
            ),
            body,
        )[9..12]
            .to_owned()
    };
    assert_eq!(put("Content-Length: 999999999", b""), "413");
    assert_eq!(
        put(
            "Transfer-Encoding: chunked",
            format!("bb8\r\n{}\r\n0\r\n\r\n", " ".repeat(3000)).as_bytes()
        ),
        "413"
    );
    assert_eq!(
        put(
            "Content-Length: 1005",
            format!("{{\"a\":{}", "[".repeat(1000)).as_bytes()
        ),
        "400"
    );
    assert_eq!(put("Content-Length: 100", b"{"), "408");
    let utf16: Vec<u8> = "\u{feff}{\"role\":\r\n\"controlling\"}"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    assert_eq!(
        put(&format!("Content-Length: {}", utf16.len()), &utf16),
        "201"
    );

    let mut dawdler = connect(&gateway.client);
    dawdler.write_all(b"GET /healthz HT").unwrap();
    dawdler
        .read_to_end(&mut Vec::new())
        .expect("the gateway hangs up");
}

#[test]
fn strangers_who_fill_every_connection_lock_nobody_out() {
    let gateway = LocalGateway::start("api.max_connections = 4\napi.timeout_s = 600").unwrap();
    let mut events = Events::follow(&gateway.client, &gateway.token);
    let mut strangers: Vec<_> = (0..20).map(|_| connect(&gateway.client)).collect();
    gateway
        .client
        .put("/v1/calls/c", &json!({"role": "controlling"}))
        .unwrap();
    assert_eq!(events.next("call.put")["call"], "c");
    assert_eq!(strangers[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn readers_who_fill_every_connection_lock_nobody_out() {
    let gateway =
        LocalGateway::start("api.max_connections = 4\napi.read_token = \"reader\"").unwrap();
    let _readers: Vec<_> = (0..4)
        .map(|_| Events::follow(&gateway.client, "reader"))
        .collect();
    assert_eq!(
        gateway
            .client
            .put("/v1/calls/c", &json!({"role": "controlling"}))
            .unwrap()["name"],
        "c"
    );
}
