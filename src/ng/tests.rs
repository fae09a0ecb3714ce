//! Requests as the proxies write them, on a gateway without sockets.

use serde_json::{Value as Json, json};

use super::{
    bencode::{DecodeError, Value},
    *,
};
use crate::{
    control::{
        Settings,
        spec::{LegSpec, RoleSpec},
    },
    keys::Purpose,
    lab::{NamedKey, Rig},
    sdp::Stream,
};

const KEY: &str = "inline:c2VjcmV0IGtleSBhbmQgc2FsdCwgMzAgb2N0ZXRz";

struct Proxy {
    rig: Rig,
    allow_clear: bool,
}

fn bencode(json: &Json) -> Value<'_> {
    match json {
        Json::String(text) => Value::text(text),
        Json::Array(items) => Value::List(items.iter().map(bencode).collect()),
        Json::Object(fields) => {
            let entries = fields.iter().rev();
            Value::Dictionary(
                entries
                    .map(|(key, it)| (key.as_bytes(), bencode(it)))
                    .collect(),
            )
        }
        number => Value::Integer(number.as_i64().unwrap()),
    }
}

fn sdp(port: u16) -> String {
    format!(
        "v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/AVP 0\nm=application {} udp MCPTT",
        port + 2
    )
}

fn phone(port: u16, protocol: &str, more: &str) -> String {
    format!("v=0\nc=IN IP4 127.0.0.1\nm=audio {port} {protocol} 0\n{more}")
}

fn ports(reply: &Reply) -> Vec<u16> {
    let Reply::Sdp(sdp) = reply else {
        panic!("no SDP: {reply:?}");
    };
    sdp.read()
        .media
        .iter()
        .map(|it| it.address.port())
        .collect()
}

fn text(reply: &Reply) -> String {
    String::from_utf8(reply.encode(b"1").to_vec()).unwrap()
}

impl Proxy {
    fn new() -> Self {
        Self::with(Settings::default())
    }

    fn with(settings: Settings) -> Self {
        let mut rig = Rig::new(settings);
        for (name, purpose) in [
            ("csk", Purpose::Csk),
            ("spk", Purpose::Spk),
            ("gmk", Purpose::Gmk),
        ] {
            rig.add_key(&NamedKey::generate(name, purpose)).unwrap();
        }
        Self {
            rig,
            allow_clear: true,
        }
    }

    /// `tags` are the from-tag and, after a space, the to-tag.
    fn send(&mut self, command: &str, tags: &str, more: Json) -> Reply {
        let (from, to) = tags.split_once(' ').unwrap_or((tags, ""));
        let mut request =
            json!({"command": command, "call-id": "1@a", "from-tag": from, "to-tag": to});
        request
            .as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        let mut message = Vec::new();
        bencode(&request).encode(&mut message);
        match Request::parse(&message, self.allow_clear) {
            Ok(Request::Ping) => Reply::Pong,
            Ok(Request::Command(command)) => {
                let applied = self.rig.change(|state| apply(state, &command));
                applied.unwrap_or_else(|error| Reply::refusal(&error, command.is_offer()))
            }
            Err(reason) => Reply::Error(reason),
        }
    }

    #[track_caller]
    fn exchange(&mut self, command: &str, tags: &str, port: u16) -> Vec<u16> {
        ports(&self.send(command, tags, json!({"sdp": sdp(port)})))
    }

    fn leg(&self) -> LegSpec {
        self.rig.state.legs_with_call_id("1@a").remove(0).2
    }

    /// The far ends' audio ports: the peer's, then the upstream hop's.
    fn far_ports(&self) -> Vec<Option<u16>> {
        let leg = self.leg();
        let port =
            |sdp: &crate::control::spec::Sdp| Some(sdp.read().find(Stream::Audio)?.address.port());
        leg.hops().map(|(_, hop)| port(hop.sdp.as_ref()?)).collect()
    }

    fn calls(&self) -> usize {
        self.rig.state.call_count()
    }
}

#[test]
fn bencode_has_limits_and_takes_keys_in_any_order() {
    let dictionary = Value::Dictionary(vec![(b"b", Value::Integer(-5)), (b"a", Value::text(""))]);
    assert_eq!(Value::decode(b"d1:bi-5e1:a0:e\n"), Ok(dictionary));
    for (bad, at) in [
        ("d1:a", 4),
        ("5:abc", 2),
        ("-1:a", 0),
        ("i1ei2e", 3),
        ("di1ei1ee", 1),
        ("", 0),
    ] {
        assert_eq!(
            Value::decode(bad.as_bytes()),
            Err(DecodeError::Malformed(at)),
            "{bad}"
        );
    }
    assert!(Value::decode(b"99999999999999999999:a").is_err());
    assert_eq!(Value::decode(&[b'l'; 60_000]), Err(DecodeError::TooDeep));
    let wide = format!("l{}e", "0:".repeat(2000));
    assert_eq!(
        Value::decode(wide.as_bytes()),
        Err(DecodeError::TooManyValues)
    );
}

#[test]
fn ports_stay_through_repeats_and_offers_from_either_side() {
    let mut proxy = Proxy::new();
    let for_callee = proxy.exchange("offer", "alice", 5000);
    assert_eq!(proxy.exchange("offer", "alice", 5000), for_callee);
    let for_caller = proxy.exchange("answer", "alice bob", 6000);
    assert_ne!(for_caller, for_callee);
    assert_eq!(proxy.exchange("offer", "bob alice", 6010), for_caller);
    assert_eq!(proxy.exchange("answer", "bob alice", 5010), for_callee);
    assert_eq!(proxy.far_ports(), [Some(5010), Some(6010)]);
    assert_eq!(proxy.exchange("offer", "alice bob", 5020), for_callee);
    assert_eq!(proxy.exchange("answer", "alice bob", 6020), for_caller);
    assert_eq!(proxy.far_ports(), [Some(5020), Some(6020)]);
}

#[test]
fn calls_to_one_address_of_a_server_keep_the_ports_that_they_offered() {
    for keys in [
        json!([]),
        json!(["mcx-offerer-key=csk", "mcx-answerer-key=spk"]),
    ] {
        let mut proxy = Proxy::new();
        let mut send = |command, id, tags, port| {
            ports(&proxy.send(
                command,
                tags,
                json!({"call-id": id, "sdp": sdp(port), "flags": keys}),
            ))
        };
        let offered = ["1", "2"].map(|id| send("offer", id, "alice", 5000));
        for (id, offered) in ["1", "2"].into_iter().zip(offered) {
            send("answer", id, "alice bob", 6000);
            assert_eq!(send("offer", id, "alice bob", 5000), offered);
        }
    }
}

#[test]
fn either_side_can_delete_and_a_stranger_cannot() {
    for tags in ["alice", "bob", "alice bob", "bob alice", ""] {
        let mut proxy = Proxy::new();
        proxy.exchange("offer", "alice", 5000);
        proxy.exchange("answer", "alice bob", 6000);
        for wrong in ["mallory", "alice mallory"] {
            assert_eq!(proxy.send("delete", wrong, json!({})), Reply::UnknownCall);
        }
        assert_eq!(proxy.send("delete", tags, json!({})), Reply::Done, "{tags}");
        assert_eq!(proxy.calls(), 0);
        assert_eq!(proxy.rig.state.resource_counts().ports_open, 0);
        assert_eq!(proxy.send("delete", tags, json!({})), Reply::UnknownCall);
        // As after a 407.
        proxy.exchange("offer", "alice", 5000);
        assert_eq!(proxy.send("delete", "alice 486", json!({})), Reply::Done);
    }
}

#[test]
fn an_offer_in_the_200_is_the_callees() {
    let mut proxy = Proxy::new();
    let for_caller = proxy.exchange("offer", "bob alice", 6000);
    assert_eq!(proxy.exchange("offer", "carol alice", 6010), for_caller);
    let for_callee = proxy.exchange("answer", "carol alice", 5000);
    assert!(!proxy.leg().initiator);
    assert_eq!(proxy.exchange("offer", "alice carol", 5010), for_callee);
    assert_eq!(proxy.far_ports(), [Some(6010), Some(5010)]);
    assert_eq!(proxy.send("delete", "alice", json!({})), Reply::Done);
}

#[test]
fn a_fork_that_fails_leaves_the_call_to_the_others() {
    for names_tags in [false, true] {
        let mut proxy = Proxy::new();
        let mut send = |command, tags, branch: &str, port: Option<u16>| {
            let mut more = json!({"via-branch": if names_tags { "" } else { branch }});
            if let Some(port) = port {
                more["sdp"] = sdp(port).into();
            }
            let reply = proxy.send(command, tags, more);
            (reply, proxy.calls())
        };
        let offered = send("offer", "alice", "b1", Some(5000));
        assert_eq!(send("offer", "alice", "b2", Some(5000)), offered);
        let early = ports(&send("answer", "alice bob", "b1", Some(6000)).0);
        assert_eq!(
            ports(&send("answer", "alice carol", "b2", Some(7000)).0),
            early
        );
        let failed = if names_tags { "alice carol" } else { "alice" };
        for _ in 0..2 {
            assert_eq!(send("delete", failed, "b2", None), (Reply::Done, 1));
        }
        assert_eq!(
            ports(&send("answer", "alice bob", "b1", Some(6000)).0),
            early
        );
        assert_eq!(proxy.far_ports(), [Some(5000), Some(6000)]);
        let bye = if names_tags { "alice bob" } else { "alice" };
        proxy.send("delete", bye, json!({"via-branch": "bye"}));
        assert_eq!(proxy.calls(), 0);
    }
}

#[test]
fn the_side_with_the_spk_is_upstream_whoever_calls() {
    for (offerer, answerer) in [("csk", "spk"), ("spk", "csk")] {
        let mut proxy = Proxy::new();
        proxy.allow_clear = false;
        let flags = json!({"sdp": sdp(5000), "mcx offerer key": offerer, "mcx-answerer-key": answerer,
            "mcx-user": "sip:a@example.org", "mcx-group": "sip:g@example.org", "mcx-media-key": "gmk"});
        let offered = ports(&proxy.send("offer", "x", flags));
        proxy.exchange("answer", "x y", 6000);
        assert_eq!(proxy.exchange("offer", "x y", 5000), offered);
        let leg = proxy.leg();
        let keys: Vec<_> = leg
            .hops()
            .map(|(_, hop)| hop.floor_key.as_deref().unwrap())
            .collect();
        assert_eq!(keys, ["csk", "spk"]);
        assert_eq!(
            proxy.far_ports()[0],
            Some(if offerer == "csk" { 5000 } else { 6000 })
        );
        assert!(proxy.rig.state.call("1@a").unwrap().decryptable);
    }
}

#[test]
fn what_would_silently_not_happen_is_refused() {
    let mut proxy = Proxy::new();
    for (flags, reason) in [
        (json!({"codec": {"transcode": ["PCMA"]}}), "codec=transcode"),
        (json!({"flags": ["codec-strip-all"]}), "codec=strip-all"),
        (
            json!({"rtpp-flags": "replace-origin RTP/SAVP"}),
            "transport-protocol",
        ),
        (
            json!({"transport protocol": "UDP/TLS/RTP/SAVPF"}),
            "transport-protocol",
        ),
        (json!({"ICE": "force-relay"}), "ice=force-relay"),
        (json!({"record call": "yes"}), "record-call"),
        (json!({"address family": "IP6"}), "address-family"),
        (json!({"delete delay": 30}), "delete-delay"),
        (json!({"mcx-oferer-key": "csk"}), "there is no flag"),
        (
            json!({"mcx-offerer-key": ""}),
            "mcx-offerer-key: a name has",
        ),
        (
            json!({"mcx-offerer-key": "lost"}),
            "mcx-offerer-key: there is no key",
        ),
        (json!({"direction": ["a", "b"]}), "among network.interfaces"),
        (json!({"flags": ["SIP-source-address"]}), "received-from"),
        (json!({"sdp": "v=0\nm=audio"}), "sdp: line 2"),
    ] {
        let mut request = json!({"sdp": sdp(5000)});
        request
            .as_object_mut()
            .unwrap()
            .extend(flags.as_object().unwrap().clone());
        let reply = text(&proxy.send("offer", "alice", request));
        assert!(
            reply.contains(reason) && reply.contains("6:result5:error"),
            "{reply}"
        );
    }
    proxy.allow_clear = false;
    let reply = text(&proxy.send("offer", "alice", json!({"sdp": sdp(5000)})));
    assert!(reply.contains("name a key, or set ng.allow_clear"));
    assert_eq!(proxy.calls(), 0);

    proxy.allow_clear = true;
    let harmless = json!({"sdp": sdp(5000), "ICE": "remove", "transport-protocol": "RTP/AVP", "delete-delay": "0",
        "replace": ["origin", "session-connection"], "rtcp-mux": ["offer"], "flags": ["trust-address", "new"], "future": 1});
    assert!(text(&proxy.send("offer", "alice", harmless)).contains("a=rtcp-mux\r\n"));
}

#[test]
fn the_sip_source_address_replaces_the_sdps() {
    let mut proxy = Proxy::new();
    let private = sdp(5000).replace("127.0.0.1", "10.0.0.7");
    let request = json!({"sdp": private, "flags": ["SIP source address"], "received-from": ["IP4", "127.0.0.9"]});
    proxy.send("offer", "alice", request);
    let status = proxy.rig.pipeline.leg_status("1@a", "alice").unwrap().peer;
    let addresses = [status.media, status.rtcp, status.floor].map(|it| it.unwrap().to_string());
    assert_eq!(
        addresses,
        ["127.0.0.9:5000", "127.0.0.9:5001", "127.0.0.9:5002"]
    );
}

#[test]
fn a_full_or_draining_gateway_sends_the_proxy_on() {
    let offer = |proxy: &mut Proxy, id| {
        text(&proxy.send("offer", "a", json!({"call-id": id, "sdp": sdp(5000)})))
    };
    let full = "1 d12:error-reason30:Parallel session limit reached6:result5:errore";
    let mut settings = Settings::default();
    settings.limits.max_calls = 1;
    let mut proxy = Proxy::with(settings);
    offer(&mut proxy, "1");
    assert_eq!(offer(&mut proxy, "2"), full);

    let mut proxy = Proxy::new();
    let before = offer(&mut proxy, "1");
    proxy.rig.change(|state| Ok(state.drain())).unwrap();
    assert_eq!(offer(&mut proxy, "2"), full);
    assert_eq!(offer(&mut proxy, "1"), before);

    let settings = Settings {
        network: crate::control::spec::from_json(r#"{"ports": "20000-20003"}"#).unwrap(),
        ..Settings::default()
    };
    assert!(offer(&mut Proxy::with(settings), "1").contains("16:Ran out of ports"));
}

#[test]
fn any_call_id_will_do_but_none_reaches_a_call_of_the_api() {
    let mut proxy = Proxy::new();
    let long = "x".repeat(300);
    for id in [
        "a/b%2F@c".to_owned(),
        format!("{long}1"),
        format!("{long}2"),
        "a\nb".to_owned(),
    ] {
        ports(&proxy.send("offer", "a", json!({"call-id": id, "sdp": sdp(5000)})));
    }
    assert_eq!(proxy.calls(), 4);
    proxy.send("delete", "a", json!({"call-id": format!("{long}1")}));
    assert_eq!(proxy.calls(), 3);

    for role in ["participating", "controlling"] {
        let call = proxy.rig.put_call("1@a", &json!({"role": role})).unwrap();
        let reply = proxy.send("offer", "a", json!({"sdp": sdp(5000)}));
        assert!(matches!(reply, Reply::Error(_)), "{reply:?}");
        assert_eq!(proxy.send("delete", "", json!({})), Reply::UnknownCall);
        assert_eq!(proxy.rig.state.call("1@a").unwrap(), call);
    }
}

#[test]
fn a_talk_group_lasts_from_its_first_leg_to_its_last_unless_it_was_there() {
    for was_there in [false, true] {
        let mut proxy = Proxy::new();
        if was_there {
            proxy
                .rig
                .put_call("fire", &json!({"role": "controlling"}))
                .unwrap();
        }
        let join = |id, port| json!({"call-id": id, "sdp": sdp(port), "mcx-call": "fire"});
        let answer = ports(&proxy.send("offer", "a", join("1@a", 5000)));
        ports(&proxy.send("offer", "b", join("2@b", 6000)));
        let call = proxy.rig.state.call("fire").unwrap();
        assert_eq!((call.role, call.legs.len()), (RoleSpec::Controlling, 2));
        // A re-INVITE and a BYE need no flags.
        assert_eq!(proxy.exchange("offer", "a proxy", 5010), answer);
        assert_eq!(proxy.far_ports(), [Some(5010)]);
        proxy.send("delete", "a", json!({}));
        assert_eq!(proxy.rig.state.leg_count(), 1);
        proxy.send("delete", "b proxy", json!({"call-id": "2@b"}));
        assert_eq!(
            (proxy.calls(), proxy.rig.state.leg_count()),
            (was_there.into(), 0)
        );
    }
}

#[test]
fn a_phone_joins_as_a_console_and_hears_plain_voice_only_where_that_is_allowed() {
    let crypto = format!("a=crypto:3 AES_CM_128_HMAC_SHA1_80 {KEY}");
    let join = |allow_clear, sdp: String| {
        let mut proxy = Proxy::new();
        proxy.allow_clear = allow_clear;
        let flags = json!({"sdp": sdp, "mcx-call": "fire", "mcx-media-key": "gmk", "mcx-user": "sip:desk@example.org"});
        let reply = text(&proxy.send("offer", "a", flags));
        (reply, proxy)
    };
    let (reply, _) = join(false, phone(5000, "RTP/SAVP", &crypto));
    assert!(
        reply.contains("a=crypto:3 AES_CM_128_HMAC_SHA1_80 inline:"),
        "{reply}"
    );
    assert!(!reply.contains(KEY) && !reply.contains("hidden"));
    let (_, proxy) = join(true, phone(5000, "RTP/AVP", ""));
    assert!(proxy.leg().clear);
    let (_, proxy) = join(true, phone(5000, "RTP/AVP", &crypto));
    assert!(!proxy.leg().clear);
    for refused in [
        phone(5000, "RTP/AVP", ""),
        phone(5000, "RTP/AVP", "a=crypto:1 NULL inline:"),
    ] {
        let (reply, proxy) = join(false, refused);
        assert!(reply.contains("5:error") && proxy.calls() == 0, "{reply}");
    }
}

#[test]
fn a_hold_stops_voice_only_once_it_is_answered() {
    let mut proxy = Proxy::new();
    let for_callee = proxy.exchange("offer", "alice", 5000);
    proxy.exchange("answer", "alice bob", 6000);
    let relayed = |proxy: &mut Proxy| {
        let at = |port| ([127, 0, 0, 1], port).into();
        let voice = [0x80, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 1];
        proxy.rig.receive(at(for_callee[0]), at(6000), &voice).len()
    };
    let with = |port, direction| json!({"sdp": sdp(port).replace("AVP 0", &format!("AVP 0\na={direction}"))});
    assert!(text(&proxy.send("offer", "alice bob", with(5000, "sendonly"))).contains("a=sendonly"));
    assert_eq!(relayed(&mut proxy), 1);
    proxy.send("answer", "alice bob", with(6000, "recvonly"));
    assert_eq!(relayed(&mut proxy), 0);
}

#[test]
fn a_side_that_gives_up_rtcp_mux_takes_no_port_of_the_other() {
    let mut proxy = Proxy::new();
    let muxing = |port| json!({"sdp": phone(port, "RTP/AVP", "a=rtcp-mux")});
    proxy.send("offer", "alice", muxing(5000));
    proxy.send("answer", "alice bob", muxing(6000));
    let upstream_rtcp = |proxy: &Proxy| {
        json!(proxy.rig.state.leg("1@a", "alice").unwrap())["upstream"]["local"]["rtcp"].clone()
    };
    let offered = upstream_rtcp(&proxy);
    proxy.send(
        "offer",
        "alice bob",
        json!({"sdp": phone(5000, "RTP/AVP", "")}),
    );
    assert!(offered.is_string() && upstream_rtcp(&proxy) == offered);
}

#[test]
fn the_bye_of_a_callee_ends_the_call_whichever_fork_spoke_last() {
    let mut proxy = Proxy::new();
    proxy.exchange("offer", "alice", 5000);
    proxy.exchange("answer", "alice bob", 6000);
    proxy.exchange("answer", "alice carol", 7000);
    proxy.send("delete", "bob", json!({}));
    assert_eq!(proxy.calls(), 0);
}

#[test]
fn a_members_flags_must_fit_the_call_and_its_priority_is_only_a_cap() {
    let mut proxy = Proxy::new();
    proxy
        .rig
        .add_key(&NamedKey::generate("other", Purpose::Gmk))
        .unwrap();
    let join = |id, key| {
        json!({"call-id": id, "sdp": sdp(5000), "mcx-call": "fire", "mcx-media-key": key,
        "mcx-user": "sip:a@example.org", "mcx-priority": 250})
    };
    ports(&proxy.send("offer", "a", join("1", "gmk")));
    assert!(
        text(&proxy.send("offer", "a", join("2", "other")))
            .contains("mcx-media-key: the call is there")
    );
    let mut second = join("2", "gmk");
    second["sdp"] = format!("{}\na=fmtp:MCPTT mc_implicit_request", sdp(6000)).into();
    ports(&proxy.send("offer", "a", second));
    let floor = proxy.rig.pipeline.floor_status("fire").unwrap();
    assert_eq!(
        (&*floor.talkers[0].leg, floor.talkers[0].priority),
        ("2", 0)
    );
}

#[test]
fn a_side_gets_ice_if_it_offers_it_or_the_script_forces_it() {
    let with_ice = |port, ufrag| phone(port, "RTP/AVP", &format!("a=ice-ufrag:{ufrag}"));
    let ufrag = |reply: &Reply| {
        let text = text(reply);
        let line = text.lines().find_map(|it| it.strip_prefix("a=ice-ufrag:"));
        line.map(str::to_owned)
    };
    for (flags, expected) in [
        (json!([]), [false, true]),
        (json!(["ICE-lite=backward"]), [false, true]),
        (json!(["ICE=remove"]), [false, false]),
        (json!(["ICE=force"]), [true, true]),
        (json!(["ICE-lite=both"]), [true, true]),
    ] {
        let mut proxy = Proxy::new();
        let offer = json!({"sdp": with_ice(5000, "aaaa"), "flags": flags});
        let offer = proxy.send("offer", "a", offer);
        let answer = proxy.send("answer", "a b", json!({"sdp": phone(6000, "RTP/AVP", "")}));
        let found = [&offer, &answer].map(|reply| ufrag(reply).is_some());
        assert_eq!(found, expected, "{flags}");
    }

    // The answer of a second fork is no restart, but a new offer is.
    let mut proxy = Proxy::new();
    let forced = json!({"sdp": with_ice(5000, "aaaa"), "ICE": "force"});
    let offered = ufrag(&proxy.send("offer", "a", forced.clone()));
    proxy.send("answer", "a b", json!({"sdp": with_ice(6000, "bbbb")}));
    let answered = ufrag(&proxy.send("answer", "a c", json!({"sdp": with_ice(7000, "cccc")})));
    let restart = proxy.send("offer", "a c", json!({"sdp": with_ice(5000, "dddd")}));
    assert_eq!(ufrag(&restart), offered);
    let answer = proxy.send("answer", "a c", json!({"sdp": with_ice(7000, "cccc")}));
    assert!(ufrag(&answer).is_some_and(|new| Some(new) != answered));

    let full = json!({"sdp": sdp(5000), "ICE": "force", "ICE-lite": "off"});
    assert!(text(&Proxy::new().send("offer", "a", full)).contains("full ICE"));
}
