//! The ng listener of the real binary.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use crate::support::*;

const PORT: u16 = 2223;
const PING: &str = "d7:command4:pinge";

/// A connected socket, as a SIP proxy has.
struct Proxy(UdpSocket);

impl Proxy {
    fn new(from: Ipv4Addr, to: impl Into<SocketAddr>) -> Self {
        let socket = UdpSocket::bind((from, 0)).unwrap();
        socket.connect(to.into()).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        Self(socket)
    }

    fn send(&self, datagram: &str) {
        self.0.send(datagram.as_bytes()).unwrap();
    }

    fn ask(&self, cookie: &str, message: &str) -> String {
        self.send(&format!("{cookie} {message}"));
        let mut reply = [0; 4096];
        let len = self.0.recv(&mut reply).unwrap();
        let reply = str::from_utf8(&reply[..len]).unwrap();
        reply.strip_prefix(&format!("{cookie} ")).unwrap().into()
    }
}

fn command(name: &str, more: &[(&str, &str)]) -> String {
    let fields = [("command", name), ("call-id", "1/a@b"), ("from-tag", "a")];
    let words = fields
        .iter()
        .chain(more)
        .flat_map(|(key, value)| [key, value]);
    let encoded: String = words.map(|word| format!("{}:{word}", word.len())).collect();
    format!("d{encoded}e")
}

fn sdp(socket: &UdpSocket) -> String {
    let port = socket.local_addr().unwrap().port();
    format!("v=0\r\nc=IN IP4 127.0.0.1\r\nm=audio {port} RTP/AVP 0\r\na=rtcp-mux")
}

fn audio_port(reply: &str) -> u16 {
    let (_, rest) = reply.split_once("m=audio ").expect(reply);
    rest.split(' ').next().unwrap().parse().unwrap()
}

fn start(settings: &str) -> (Process, mcx_gateway::internal::client::Client, Proxy) {
    let mut process = Process::new("");
    let ip = process.ip;
    process.configure(&format!("ng.listen = \"{ip}:{PORT}\"\n{settings}"));
    let api = process.launch();
    (process, api, Proxy::new(Ipv4Addr::LOCALHOST, (ip, PORT)))
}

#[test]
fn a_call_is_counted_and_outlasts_a_crash() {
    let (mut process, _, proxy) = start("ng.allow_clear = true");
    let [caller, callee] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let offer = command("offer", &[("sdp", &sdp(&caller))]);
    let offered = proxy.ask("1", &offer);
    let answer = command("answer", &[("to-tag", "b"), ("sdp", &sdp(&callee))]);
    let answered = proxy.ask("2", &answer);
    assert_ne!(audio_port(&offered), audio_port(&answered));

    let api = process.crash_and_restart();
    let mut events = Events::follow(&api, TOKEN);
    let to = (process.ip, audio_port(&answered));
    let voice = [0x80, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 1, 2, 3];
    let report = [0x80, 201, 0, 1, 0, 0, 0, 7];
    callee
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    for packet in [&voice[..], &report] {
        caller.send_to(packet, to).unwrap();
        let mut received = [0; 100];
        let len = callee.recv(&mut received).unwrap();
        assert!(received[..len].ends_with(packet));
    }
    assert_eq!(proxy.ask("3", &answer), answered);
    let totals = "d6:result2:ok6:totalsd4:RTCPd5:bytesi8e6:errorsi0e7:packetsi1ee\
        3:RTPd5:bytesi15e6:errorsi0e7:packetsi1eeee";
    assert_eq!(proxy.ask("4", &command("query", &[])), totals);
    assert_eq!(proxy.ask("5", &command("delete", &[])), totals);
    assert_eq!(events.next("call.deleted")["call"], "1/a@b");

    assert!(
        proxy
            .ask("6", &command("delete", &[]))
            .starts_with("d6:result2:ok7:warning")
    );
    let unknown = "d12:error-reason15:Unknown call-id6:result5:errore";
    assert_eq!(
        proxy.ask("7", &command("delete", &[("flags", "fatal")])),
        unknown
    );
    assert_eq!(proxy.ask("8", &command("query", &[])), unknown);
    assert_eq!(proxy.ask("9", &answer), unknown);
}

#[test]
fn a_repeat_gets_the_same_reply_and_is_not_run_again() {
    let (process, api, proxy) = start("ng.allow_clear = true");
    let offer = command("offer", &[("sdp", &sdp(&proxy.0))]);
    let first = proxy.ask("1", &offer);
    proxy.ask("2", &command("delete", &[]));
    assert_eq!(proxy.ask("1", &offer), first);
    assert_eq!(metric(&api, "mcx_calls"), 0);
    assert_eq!(metric(&api, "mcx_ng_repeats_total"), 1);
    // Another proxy may make the same cookie.
    Proxy::new(Ipv4Addr::LOCALHOST, (process.ip, PORT)).ask("1", &offer);
    assert_eq!(metric(&api, "mcx_calls"), 1);
    assert_eq!(
        metric(
            &api,
            r#"mcx_ng_requests_total{command="offer",result="ok"}"#
        ),
        2
    );
}

#[test]
fn bad_datagrams_get_a_reason_or_are_counted() {
    let (_process, api, proxy) = start("");
    for no_cookie in [
        "",
        PING,
        &format!(" {PING}"),
        &format!("{} {PING}", "c".repeat(200)),
    ] {
        proxy.send(no_cookie);
    }
    for (message, reason) in [
        ("d7:command", "not bencode at octet 10"),
        ("{}", "JSON is not supported"),
        ("de", "has no key \"command\""),
        ("d7:command9:play DTMFe", "is not supported"),
        (&"l".repeat(60_000), "nests deeper"),
        (&command("offer", &[]), "has no sdp"),
    ] {
        assert!(proxy.ask("1", message).contains(reason), "{reason}");
    }
    assert_eq!(proxy.ask("1", PING), "d6:result4:ponge");
    assert_eq!(
        metric(&api, r#"mcx_ng_unanswered_total{reason="no_cookie"}"#),
        4
    );
}

#[test]
fn only_allowed_sources_are_heard_and_a_reload_changes_them() {
    let refusal = Process::new("ng.listen = \"0.0.0.0:2223\"").refusal_to_start();
    assert!(refusal.contains("needs allowed_sources"), "{refusal}");

    let allowed = own_address();
    let (process, api, stranger) = start(&format!("ng.allowed_sources = \"{allowed}\""));
    stranger.send(&format!("1 {PING}"));
    assert!(
        Proxy::new(allowed, (process.ip, PORT))
            .ask("1", PING)
            .contains("pong")
    );
    assert_eq!(
        metric(&api, r#"mcx_ng_unanswered_total{reason="wrong_source"}"#),
        1
    );
    process.reload(&format!("ng.listen = \"{}:{PORT}\"", process.ip));
    assert!(stranger.ask("2", PING).contains("pong"));
}

#[test]
fn on_a_wildcard_the_reply_comes_from_the_address_that_was_asked() {
    let (process, _) =
        Process::start("ng.listen = \"0.0.0.0:0\"\nng.allowed_sources = \"127.0.0.0/8\"");
    let log = process.log();
    let (_, rest) = log.split_once("ng=0.0.0.0:").expect(&log);
    let port: u16 = rest.split_whitespace().next().unwrap().parse().unwrap();
    let proxy = Proxy::new(Ipv4Addr::LOCALHOST, (own_address(), port));
    assert!(proxy.ask("1", PING).contains("pong"));
}
