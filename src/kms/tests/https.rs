//! The client against servers on loopback.

use std::{
    fs,
    io::{self, BufRead, BufReader, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    thread,
    time::{Duration, SystemTime},
};

use axum::{
    Router,
    http::{StatusCode, header},
    response::Redirect as Moved,
    routing::post,
};
use rcgen::{BasicConstraints, CertificateParams, CertifiedKey, IsCa, KeyPair, date_time_ymd};
use rustls::{RootCertStore, ServerConfig, pki_types::PrivateKeyDer, server::WebPkiClientVerifier};

use super::*;
use crate::{
    kms::{AccessToken, Client, ClientIdentity, ClientSettings, Message, lab::LabServer},
    xmlsec::MAX_SIZE,
};

fn now() -> UnixMillis {
    UnixMillis(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64)
}

fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

fn settings(kms: &Kms, url: String) -> ClientSettings {
    ClientSettings {
        url,
        token: AccessToken::Fixed(kms.credentials.token.clone()),
        ca_file: kms.lab.ca_file(),
        identity: None,
        proxy: None,
        timeout: Duration::from_secs(30),
    }
}

fn init(kms: &Kms, settings: &ClientSettings) -> Result<Response, Error> {
    Client::new(settings)?.send(&kms.session(Role::Home), &Request::Init, now())
}

#[test]
fn every_request_works_over_https() {
    for protected in [false, true] {
        let kms = Kms::new(HOME, protected);
        let server = kms.lab.clone().serve(any_port()).unwrap();
        let client = Client::new(&settings(&kms, server.url())).unwrap();
        let mut state = Provisioning::new(kms.settings()).unwrap();
        let drain = |state: &mut Provisioning| {
            while let Next::Fetch(fetch) = state.next(now()) {
                let outcome = client.send(&fetch.session, &fetch.request, now());
                state.complete(&fetch, outcome, now()).unwrap();
            }
        };
        drain(&mut state);
        assert_eq!(state.key_sets(now())[0].domain(), kms.lab.domain());
        let received = unsigned(&redirect(KmsList::Any, only(&[HOME])));
        state
            .follow_redirect(&received, SERVER, BOB, now())
            .unwrap();
        drain(&mut state);
        assert!(kms.lab.reports().unwrap()[0].accepted);
    }
}

#[test]
fn a_proxy_is_asked_to_connect_and_sees_no_token() {
    let kms = Kms::new(HOME, false);
    let server = kms.lab.clone().serve(any_port()).unwrap();
    let (listener, target) = (TcpListener::bind(any_port()).unwrap(), server.address());
    let proxy_url = format!("http://{}", listener.local_addr().unwrap());
    let proxy = thread::spawn(move || {
        let (mut client, _) = listener.accept().unwrap();
        let mut from_client = BufReader::new(client.try_clone().unwrap());
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(from_client.read_line(&mut head).unwrap(), 0);
        }
        let upstream = TcpStream::connect(target).unwrap();
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &upstream, &mut client).ok());
            io::copy(&mut from_client, &mut &upstream).ok();
            upstream.shutdown(Shutdown::Both).ok();
        });
        head
    });
    let settings = ClientSettings {
        proxy: Some(proxy_url.into()),
        ..settings(&kms, server.url())
    };
    assert!(matches!(
        init(&kms, &settings).unwrap().message,
        Message::Init { .. }
    ));
    let head = proxy.join().unwrap();
    assert!(
        head.starts_with(&format!("CONNECT {target} HTTP/1.1\r\n")),
        "{head}"
    );
    assert!(!head.contains(&*kms.credentials.token));
}

#[test]
fn wrong_settings_are_named() {
    let (kms, other) = (Kms::new(HOME, false), Kms::new(PARTNER, false));
    let server = kms.lab.clone().serve(any_port()).unwrap();
    let good = || settings(&kms, server.url());
    for (settings, cause) in [
        (
            ClientSettings {
                token: AccessToken::Fixed(other.credentials.token.clone()),
                ..good()
            },
            "401: the access token is not known",
        ),
        (
            ClientSettings {
                token: AccessToken::Fixed("a\r\nb".to_owned().into()),
                ..good()
            },
            "printable ASCII",
        ),
        (
            ClientSettings {
                ca_file: other.lab.ca_file(),
                ..good()
            },
            "certificate",
        ),
        (
            ClientSettings {
                ca_file: kms.lab.certificate_file(),
                ..good()
            },
            "no certificate in PEM",
        ),
        (
            ClientSettings {
                url: server.url().replace("https", "http"),
                ..good()
            },
            "https://host",
        ),
        (
            ClientSettings {
                proxy: Some(server.url().replace("https", "socks5").into()),
                ..good()
            },
            "http://host",
        ),
    ] {
        let error = init(&kms, &settings).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_misbehaving_server_is_cut_off() {
    let kms = Kms::new(HOME, false);
    let token = kms.credentials.token.to_string();
    let router = Router::new()
        .route("/big/{*rest}", post(async || " ".repeat(MAX_SIZE + 1)))
        .route("/moved/{*rest}", post(async || Moved::temporary("/big/x")))
        .route(
            "/echo/{*rest}",
            post(async || (StatusCode::FORBIDDEN, token)),
        )
        .route("/silent/{*rest}", post(std::future::pending::<()>));
    let server = LabServer::start(any_port(), kms.lab.tls().unwrap(), router).unwrap();
    let under = |prefix| settings(&kms, format!("{}/{prefix}", server.url()));
    let impatient = ClientSettings {
        timeout: Duration::from_millis(50),
        ..under("silent")
    };
    for (settings, cause) in [
        (under("big"), "more than 1048576 octets"),
        (under("moved"), "status 307"),
        (under("echo"), "status 403: no explanation"),
        (impatient, "timeout"),
    ] {
        let error = init(&kms, &settings).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_renewed_token_is_used_at_once_and_a_challenge_is_passed_on() {
    let kms = Kms::new(HOME, false);
    let challenge = r#"Bearer error="invalid_token", error_description="stale-token has expired""#;
    let expired = async move || {
        (
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, challenge)],
        )
    };
    let router = kms
        .lab
        .clone()
        .router()
        .route("/strict/{*rest}", post(expired));
    let server = LabServer::start(any_port(), kms.lab.tls().unwrap(), router).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("token");
    fs::write(&file, "stale-token\n").unwrap();
    let at_url = |url| ClientSettings {
        token: AccessToken::File(file.clone()),
        ..settings(&kms, url)
    };

    let error = init(&kms, &at_url(format!("{}/strict", server.url()))).unwrap_err();
    let expected = r#"(WWW-Authenticate: Bearer error="invalid_token", error_description="<token> has expired")"#;
    assert!(error.to_string().ends_with(expected), "{error}");

    let client = Client::new(&at_url(server.url())).unwrap();
    let ask = || client.send(&kms.session(Role::Home), &Request::Init, now());
    assert!(ask().unwrap_err().to_string().contains("401"));
    fs::remove_file(&file).unwrap();
    assert!(
        ask()
            .unwrap_err()
            .to_string()
            .starts_with("token_file: cannot read")
    );
    fs::write(&file, &*kms.credentials.token).unwrap();
    ask().unwrap();
}

/// A certificate that names no host. With `is_ca`, it is what `openssl req -x509` makes.
fn self_signed(is_ca: bool, last_year: i32) -> CertifiedKey<KeyPair> {
    let mut params = CertificateParams::default();
    if is_ca {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    params.not_after = date_time_ymd(last_year, 1, 1);
    let signing_key = KeyPair::generate().unwrap();
    let cert = params.self_signed(&signing_key).unwrap();
    CertifiedKey { cert, signing_key }
}

/// Serves with `own`, and asks for the certificate of `client` if there is one.
fn serve_as(
    kms: &Kms,
    own: &CertifiedKey<KeyPair>,
    client: Option<&CertifiedKey<KeyPair>>,
) -> LabServer {
    let clients = client.map_or_else(WebPkiClientVerifier::no_client_auth, |client| {
        let mut roots = RootCertStore::empty();
        roots.add(client.cert.der().clone()).unwrap();
        WebPkiClientVerifier::builder_with_provider(roots.into(), crate::tls::provider())
            .build()
            .unwrap()
    });
    let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    let config = ServerConfig::builder_with_provider(crate::tls::provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(clients)
        .with_single_cert(vec![own.cert.der().clone()], key)
        .unwrap();
    LabServer::start(any_port(), config.into(), kms.lab.clone().router()).unwrap()
}

#[test]
fn a_pinned_certificate_is_accepted_while_it_is_valid_and_no_other() {
    let kms = Kms::new(HOME, false);
    let folder = tempfile::tempdir().unwrap();
    let ask = |served: &CertifiedKey<KeyPair>, pinned: &CertifiedKey<KeyPair>| {
        let server = serve_as(&kms, served, None);
        let ca_file = folder.path().join("pinned.pem");
        fs::write(&ca_file, pinned.cert.pem()).unwrap();
        let settings = ClientSettings {
            ca_file,
            ..settings(&kms, server.url())
        };
        init(&kms, &settings).map_err(|error| error.to_string())
    };
    for is_ca in [true, false] {
        let [valid, other, expired] = [4000, 4000, 2001].map(|year| self_signed(is_ca, year));
        ask(&valid, &valid).unwrap();
        assert!(ask(&other, &valid).unwrap_err().contains("certificate"));
        assert!(ask(&expired, &expired).unwrap_err().contains("expired"));
    }
}

#[test]
fn a_client_certificate_is_offered() {
    let kms = Kms::new(HOME, false);
    let [own, client, stranger] = [(); 3].map(|()| self_signed(false, 4000));
    let server = serve_as(&kms, &own, Some(&client));
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, pem: String| {
        let path = folder.path().join(name);
        fs::write(&path, pem).unwrap();
        path
    };
    let with_key = |key: Option<&KeyPair>| ClientSettings {
        ca_file: save("kms.pem", own.cert.pem()),
        identity: key.map(|key| ClientIdentity {
            certificate: save("client.pem", client.cert.pem()),
            key: save("client.key", key.serialize_pem()),
        }),
        ..settings(&kms, server.url())
    };
    init(&kms, &with_key(Some(&client.signing_key))).unwrap();
    assert!(matches!(
        init(&kms, &with_key(None)),
        Err(Error::Transport(_))
    ));
    let error = init(&kms, &with_key(Some(&stranger.signing_key))).unwrap_err();
    assert!(error.to_string().starts_with("client_key: "), "{error}");
}
