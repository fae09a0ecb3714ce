//! Calls on real sockets, and the API in the raw.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{IpAddr, Ipv4Addr, TcpStream},
    time::Duration,
};

use mcx_gateway::internal::{
    client::{Client, ClientError},
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{NamedKey, Station, Voice},
    srtp::rtcp::Sealed,
};
use serde_json::{Value, json};

use super::{ALICE, GROUP, eventually, merged};

pub(crate) fn put_key(api: &Client, name: &str, purpose: Purpose) -> NamedKey {
    let key = NamedKey::generate(name, purpose);
    api.put(&key.path(), &key.document()).unwrap();
    key
}

/// The status and the problem document of a request that must be refused.
#[track_caller]
pub(crate) fn refusal(result: Result<Value, ClientError>) -> (u16, Value) {
    match result {
        Err(ClientError::Refused {
            status, problem, ..
        }) => (status, problem),
        other => panic!("not refused: {other:?}"),
    }
}

pub(crate) fn metric(api: &Client, series: &str) -> u64 {
    api.metrics().unwrap()[series] as u64
}

#[track_caller]
pub(crate) fn await_drops(api: &Client, reason: &str, count: u64) {
    eventually(reason, || {
        metric(
            api,
            &format!("mcx_packets_dropped_total{{reason=\"{reason}\"}}"),
        ) == count
    });
}

pub(crate) fn connect(api: &Client) -> TcpStream {
    let stream = TcpStream::connect(api.url().split_once("://").unwrap().1).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    stream
}

/// Sends `head`, which lacks its last empty line, and returns the whole response.
pub(crate) fn raw_request(api: &Client, head: &str, body: &[u8]) -> String {
    let (mut stream, mut response) = (connect(api), Vec::new());
    // The server may answer and close before it has read everything.
    let _ = stream.write_all(
        &[
            format!("{head}\r\nHost: localhost\r\nConnection: close\r\n\r\n").as_bytes(),
            body,
        ]
        .concat(),
    );
    let _ = stream.read_to_end(&mut response);
    String::from_utf8_lossy(&response).into_owned()
}

pub(crate) struct Events(BufReader<TcpStream>);

impl Events {
    pub(crate) fn follow(api: &Client, token: &str) -> Self {
        Self::resume(api, token, "", "")
    }

    /// `query` is empty, or starts with its question mark.
    pub(crate) fn resume(api: &Client, token: &str, query: &str, last_id: &str) -> Self {
        let mut stream = connect(api);
        write!(
            stream,
            "GET /v1/events{query} HTTP/1.0\r\nAuthorization: Bearer {token}\r\nLast-Event-ID: {last_id}\r\n\r\n"
        )
        .unwrap();
        let mut reader = BufReader::new(stream);
        assert!(
            (&mut reader)
                .lines()
                .any(|line| line.unwrap().contains("subscribed"))
        );
        Self(reader)
    }

    /// Skips to the next line with this field, like `id`, and returns its value.
    pub(crate) fn field(&mut self, name: &str) -> String {
        let prefix = format!("{name}: ");
        let mut lines = (&mut self.0).lines().map(Result::unwrap);
        lines
            .find_map(|line| line.strip_prefix(&prefix).map(str::to_owned))
            .unwrap()
    }

    /// Skips to the next event of this type.
    pub(crate) fn next(&mut self, kind: &str) -> Value {
        let mut events = (&mut self.0).lines().filter_map(|line| {
            serde_json::from_str::<Value>(line.unwrap().strip_prefix("data: ")?).ok()
        });
        events.find(|event| event["type"] == kind).unwrap()
    }
}

/// A participating call in verify mode with the one leg `alice`. Its keys are named after it.
pub(crate) struct LiveCall {
    pub path: String,
    pub handset: Station,
    pub server: Station,
    pub voice: Voice,
    pub csk: NamedKey,
    pub gmk: NamedKey,
    pub document: Value,
    pub reply: Value,
}

impl LiveCall {
    pub(crate) fn new(api: &Client, name: &str) -> Self {
        Self::on(api, name, Ipv4Addr::LOCALHOST.into(), json!({}))
    }

    pub(crate) fn on(api: &Client, name: &str, ip: IpAddr, patch: Value) -> Self {
        let [gmk, csk, spk] = [Purpose::Gmk, Purpose::Csk, Purpose::Spk]
            .map(|purpose| put_key(api, &format!("{name}-{purpose}"), purpose));
        let (mut handset, mut server) = (
            Station::on(ip, &csk).unwrap(),
            Station::on(ip, &spk).unwrap(),
        );
        let document = json!({
            "role": "participating", "group": GROUP, "media": {"mode": "verify", "keys": [gmk.name]},
            "legs": {"alice": {"user": ALICE, "peer": handset.hop(), "upstream": server.hop()}},
        });
        let (path, document) = (format!("/v1/calls/{name}"), merged(document, patch));
        let reply = api.put(&path, &document).unwrap();
        handset.connect(&reply["legs"]["alice"]["peer"]).unwrap();
        server.connect(&reply["legs"]["alice"]["upstream"]).unwrap();
        Self {
            path,
            handset,
            server,
            voice: Voice::in_group(&gmk.key, ALICE),
            csk,
            gmk,
            document,
            reply,
        }
    }

    /// Passes a voice packet to the server, and returns it.
    pub(crate) fn talk(&mut self) -> Vec<u8> {
        let packet = self.voice.speak(b"some voice").unwrap().to_vec();
        self.handset.media.send(&packet).unwrap();
        assert_eq!(self.server.media.receive().unwrap(), packet);
        packet
    }

    /// Passes a Floor Request to the server. Returns it as sent, and the trailer that it came with.
    pub(crate) fn request(&mut self) -> (Vec<u8>, Sealed) {
        let sent = self
            .handset
            .say(MessageType::Request, &[])
            .unwrap()
            .to_vec();
        (
            sent,
            self.server
                .control
                .trailer(&self.server.expect(MessageType::Request).unwrap().0)
                .unwrap(),
        )
    }

    /// Passes a message to the handset, and returns the trailer that it came with.
    pub(crate) fn notify(&mut self) -> Sealed {
        self.server.say(MessageType::Release, &[]).unwrap();
        self.handset
            .control
            .trailer(&self.handset.expect(MessageType::Release).unwrap().0)
            .unwrap()
    }
}
