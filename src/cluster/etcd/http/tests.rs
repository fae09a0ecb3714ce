//! The client against a server that gives the replies of etcd 3.4.23 and 3.5.30.

use std::{
    io::{Read as _, Write as _},
    net::TcpListener,
    sync::mpsc,
};

use super::*;

const TIMEOUT: Duration = Duration::from_secs(60);
const STALE: &str = r#"{"error":{"code":16,"message":"any wording"}}"#;
const RENEWED: &str = r#"{"result":{"ID":"5","TTL":"2"}}"#;

/// Answers each request with the next of its replies.
struct Server {
    url: String,
    /// The path and the token of each request.
    requests: mpsc::Receiver<String>,
}

impl Server {
    fn new(replies: &[(u16, &str)]) -> Self {
        let reply = |(status, body): &(u16, &str)| {
            let length = body.len();
            format!(
                "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}"
            )
        };
        Self::raw(replies.iter().map(reply).collect())
    }

    fn raw(replies: Vec<String>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (seen, requests) = mpsc::channel();
        thread::spawn(move || {
            for reply in replies {
                let mut stream = BufReader::new(listener.accept().unwrap().0);
                let lines = stream.by_ref().lines().map(Result::unwrap);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let header = |name| head.iter().find_map(|line| line.strip_prefix(name));
                let length = header("content-length: ").map_or(0, |it| it.parse().unwrap());
                stream.read_exact(&mut vec![0; length]).unwrap();
                let path = head[0].split(' ').nth(1).unwrap();
                let token = header("authorization: ").unwrap_or("-");
                seen.send(format!("{path} {token}")).unwrap();
                stream.get_mut().write_all(reply.as_bytes()).unwrap();
            }
        });
        Self { url, requests }
    }

    /// Closes with most of the request unread, which makes the kernel reset the connection.
    fn resetting() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        thread::spawn(move || listener.accept().unwrap().0.read_exact(&mut [0]));
        let (_, requests) = mpsc::channel();
        Self { url, requests }
    }

    fn requests(&self) -> Vec<String> {
        self.requests.try_iter().collect()
    }
}

fn client(servers: &[&Server], has_user: bool) -> HttpEtcd {
    HttpEtcd::new(Access {
        endpoints: servers.iter().map(|server| server.url.clone()).collect(),
        prefix: "/".into(),
        tls: crate::tls::client_config(None, None).unwrap(),
        login: has_user.then(|| ("user".into(), String::from("password").into())),
        timeout: TIMEOUT,
    })
}

/// Gives the token `old`, answers with `refusal`, gives the token `new`, and renews a lease.
fn server_that_forgets_its_token(refusal: (u16, &str)) -> Server {
    Server::new(&[
        (200, r#"{"token":"old"}"#),
        refusal,
        (200, r#"{"token":"new"}"#),
        (200, RENEWED),
    ])
}

#[test]
fn a_refused_token_is_replaced_within_the_request() {
    for refusal in [(401, STALE), (400, r#"{"code":3,"message":"any wording"}"#)] {
        let server = server_that_forgets_its_token(refusal);
        assert!(client(&[&server], true).renew(LeaseId(5), TIMEOUT).unwrap());
        assert_eq!(server.requests()[3], "/v3/lease/keepalive new");
    }
}

#[test]
fn a_token_that_is_refused_within_a_stream_is_not_used_again() {
    let cancelled = r#"{"result":{"created":true,"canceled":true,"cancel_reason":"rpc error: code = Unauthenticated desc = any wording"}}"#;
    for (is_watch, body) in [(false, STALE), (true, STALE), (true, cancelled)] {
        let server = server_that_forgets_its_token((200, body));
        let etcd = client(&[&server], true);
        let outcome = if is_watch {
            etcd.watch("a", 1, &mut |_| true).map(drop)
        } else {
            etcd.renew(LeaseId(5), TIMEOUT).map(drop)
        };
        assert!(matches!(outcome, Err(Error::Denied(_))), "{body}");
        assert!(etcd.renew(LeaseId(5), TIMEOUT).unwrap());
        assert_eq!(server.requests()[3], "/v3/lease/keepalive new");
    }
}

#[test]
fn a_wrong_password_is_tried_once() {
    let server = Server::new(&[(400, r#"{"code":3,"message":"authentication failed"}"#)]);
    let error = client(&[&server], true).get("a", TIMEOUT).err().unwrap();
    assert!(matches!(&error, Error::Denied(cause) if cause.ends_with("authentication failed")));
}

#[test]
fn a_renewal_counts_even_if_its_stream_then_fails() {
    let server = Server::new(&[(200, &format!("{RENEWED}\n{STALE}\n"))]);
    assert!(
        client(&[&server], false)
            .renew(LeaseId(5), TIMEOUT)
            .unwrap()
    );
}

#[test]
fn a_port_without_the_json_gateway_is_explained_or_passed_over() {
    let without_gateway = || Server::new(&[(404, "404 page not found\n")]);
    let http2_settings = "\0\0\x06\x04\0\0\0\0\0\0\x05\0\0@\0";
    for (server, advice) in [
        (without_gateway(), "enable-grpc-gateway"),
        (
            Server::raw(vec![http2_settings.into()]),
            "--listen-client-http-urls",
        ),
    ] {
        let error = client(&[&server], false).get("a", TIMEOUT).err().unwrap();
        assert!(error.to_string().contains(advice), "{error}");
    }
    let servers = [&without_gateway(), &Server::new(&[(200, RENEWED)])];
    assert!(client(&servers, false).renew(LeaseId(5), TIMEOUT).unwrap());
}

#[test]
fn a_port_that_closes_without_a_reply_is_explained() {
    for reads_the_request in [false, true] {
        let server = if reads_the_request {
            Server::raw(vec![String::new()])
        } else {
            Server::resetting()
        };
        let error = client(&[&server], false).get("a", TIMEOUT).err().unwrap();
        let text = error.to_string();
        assert!(text.contains("closed without a reply"), "{text}");
        assert!(text.contains("--listen-client-http-urls"), "{text}");
    }
}

#[test]
fn a_lease_has_the_lifetime_that_etcd_gave_it() {
    let server = Server::new(&[(200, r#"{"ID":"7","TTL":"5"}"#)]);
    let lease = client(&[&server], false).grant(Duration::from_secs(2));
    assert_eq!(lease.unwrap().lifetime, Duration::from_secs(5));
}

#[test]
fn the_fullest_member_that_answers_gives_the_space() {
    let member = |used: &str, quota: &str| {
        let metrics = format!(
            "# TYPE etcd_server_quota_backend_bytes gauge\netcd_server_quota_backend_bytes {quota}\n\
             etcd_mvcc_db_total_size_in_bytes 9e+08\netcd_mvcc_db_total_size_in_use_in_bytes {used}\n"
        );
        Server::new(&[(200, &metrics)])
    };
    let members = [
        &member("8e+08", "2.147483648e+09"),
        &Server::new(&[(503, "")]),
        &member("7.5e+08", "1e+09"),
        &member("8e+08", "-1"),
    ];
    let expected = Space {
        used: 750_000_000,
        quota: Some(1_000_000_000),
    };
    assert_eq!(client(&members, true).space().unwrap(), expected);
}

#[test]
fn without_metrics_the_status_serves_if_it_has_the_quota() {
    let space = |status| client(&[&Server::new(&[(404, ""), status])], false).space();
    let with_quota = space((
        200,
        r#"{"dbSize":"9","dbSizeInUse":"5","dbSizeQuota":"10"}"#,
    ));
    assert_eq!(with_quota.unwrap().share(), 0.5);
    space((200, r#"{"dbSize":"9","dbSizeInUse":"5"}"#)).unwrap_err();
    space((403, r#"{"code":7,"message":"permission denied"}"#)).unwrap_err();
}
