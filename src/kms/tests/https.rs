//! The client against servers on loopback.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    thread,
    time::{Duration, SystemTime},
};

use axum::{Router, http::StatusCode, response::Redirect as Moved, routing::post};

use super::*;
use crate::{
    kms::{Client, ClientSettings, Message, lab::LabServer},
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
        token: kms.credentials.token.clone(),
        ca_file: kms.lab.ca_file(),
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
                token: other.credentials.token.clone(),
                ..good()
            },
            "401: the access token is not known",
        ),
        (
            ClientSettings {
                token: "a\r\nb".to_owned().into(),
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
