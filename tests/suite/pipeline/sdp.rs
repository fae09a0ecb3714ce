//! Hops that are given as SDP, and the SDP that comes back.

use mcx_gateway::internal::{
    control::{
        Error,
        spec::{LegSpec, from_json},
    },
    floor::mcpt::MessageType::*,
    keys::Purpose,
    lab::Rig,
};
use serde_json::{Value, json};

use crate::support::*;

const AMR: &str = "RTP/SAVP 96\ni=speech\na=rtpmap:96 AMR-WB/16000/1\na=fmtp:96 max-red=0";
const KEY: &str = "c2VjcmV0IGtleSBhbmQgc2FsdCwgMzAgb2N0ZXRz";

/// `audio` follows the port of the first stream.
fn phone(port: u16, audio: &str) -> String {
    format!(
        "v=0\no=x 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=audio {port} {audio}\n"
    )
}

fn handset(port: u16, parameters: &str) -> String {
    let floor = port + 2;
    phone(port, AMR) + &format!("m=application {floor} udp MCPTT\na=fmtp:MCPTT {parameters}\n")
}

fn clear(sdp: String) -> Value {
    json!({"sdp": sdp, "clear": true})
}

/// The gateway's SDP for a hop of a leg's reply.
#[track_caller]
fn ours(hop: &Value) -> String {
    let sdp = hop["local"]["sdp"].as_str().unwrap();
    assert_eq!(sdp.matches('\n').count(), sdp.matches("\r\n").count());
    sdp.replace('\r', "")
}

/// The rest of the line that begins with `start`.
#[track_caller]
fn after<'a>(sdp: &'a str, start: &str) -> &'a str {
    let found = sdp.lines().find_map(|line| line.strip_prefix(start));
    found.unwrap_or_else(|| panic!("no {start} in {sdp}"))
}

fn version(sdp: &str) -> u32 {
    after(sdp, "o=").split(' ').nth(2).unwrap().parse().unwrap()
}

fn port(hop: &Value, name: &str) -> String {
    let address = hop["local"][name].as_str().unwrap();
    address.rsplit(':').next().unwrap().to_owned()
}

/// The call `fire`.
struct Call(Rig);

impl Call {
    fn new(settings: Value) -> Self {
        let mut rig = Rig::default();
        add_key(&mut rig, "gmk", Purpose::Gmk);
        let document = merged(json!({"role": "controlling", "group": GROUP}), settings);
        rig.put_call("fire", &document).unwrap();
        Self(rig)
    }

    fn relay() -> Self {
        Self::new(json!({"role": "participating"}))
    }

    fn try_put(&mut self, name: &str, leg: &Value) -> Result<Value, Error> {
        let spec: LegSpec = from_json(&leg.to_string())?;
        let put = self.0.change(|state| state.put_leg("fire", name, spec))?;
        Ok(json!(put.resource))
    }

    #[track_caller]
    fn put(&mut self, name: &str, leg: Value) -> Value {
        self.try_put(name, &leg).unwrap()
    }

    #[track_caller]
    fn patch(&mut self, name: &str, patch: Value) -> Value {
        let patch = from_json(&patch.to_string()).unwrap();
        json!(
            self.0
                .change(|state| state.patch_leg("fire", name, patch))
                .unwrap()
        )
    }

    fn get(&self, name: &str) -> Value {
        json!(self.0.state.leg("fire", name).unwrap())
    }
}

#[test]
fn an_answer_has_only_parameters_of_the_offer_and_within_the_legs_limits() {
    let all = "mc_queueing;mc_priority=9;mc_granted;mc_implicit_request;mc_floor_ssrc=7;vendor";
    for (offered, leg, floor, expected) in [
        (
            all,
            json!({}),
            json!({}),
            "mc_queueing;mc_priority=9;mc_implicit_request;mc_ssrc=A;mc_floor_ssrc=F",
        ),
        (
            all,
            json!({"priority": 4, "queueing": false, "implicit_request": false}),
            json!({}),
            "mc_priority=4;mc_floor_ssrc=F",
        ),
        (
            all,
            json!({"receive_only": true}),
            json!({}),
            "mc_floor_ssrc=F",
        ),
        (
            all,
            json!({"granted_in_answer": true}),
            json!({"audio_cut_in": true}),
            "mc_granted;mc_implicit_request;mc_ssrc=A;mc_floor_ssrc=F",
        ),
        (
            "mc_priority=3",
            json!({"priority": 200, "queueing": true}),
            json!({}),
            "mc_priority=3",
        ),
        (
            "mc_no_floor_ctrl;mc_queueing",
            json!({}),
            json!({}),
            "mc_no_floor_ctrl",
        ),
    ] {
        let mut call = Call::new(json!({"floor": floor}));
        let peer = &call.put(
            "a",
            merged(leg, json!({"peer": clear(handset(5000, offered))})),
        )["peer"];
        let expected = expected
            .replace('A', &peer["local"]["audio_ssrc"].to_string())
            .replace('F', &peer["local"]["receive_ssrc"].to_string());
        assert_eq!(after(&ours(peer), "a=fmtp:MCPTT "), expected);
    }
}

#[test]
fn an_answer_grants_the_floor_only_where_the_grant_is_certain() {
    let asking = |port| json!({"peer": clear(handset(port, "mc_granted;mc_implicit_request"))});
    let silent = json!({"peer": clear(handset(6000, ""))});
    let mut call = Call::new(json!({"legs": {"a": asking(5000), "b": silent}}));
    assert!(ours(&call.get("a")["peer"]).contains("mc_granted"));
    assert_eq!(
        &*call.0.pipeline.floor_status("fire").unwrap().talkers[0].leg,
        "a"
    );
    assert!(!ours(&call.put("c", asking(7000))["peer"]).contains("mc_granted"));
    // Only joining is a request.
    assert!(!ours(&call.put("b", asking(6000))["peer"]).contains("mc_implicit_request"));

    let call = Call::new(json!({"legs": {"a": asking(5000), "b": asking(6000)}}));
    assert!(
        !json!(call.0.state.call("fire").unwrap())
            .to_string()
            .contains("MCPTT mc_granted;mc_implicit_request;mc_ssrc")
    );
}

#[test]
fn streams_that_cannot_be_carried_get_port_0_in_their_place() {
    let offer = handset(5000, "").replace(
        "m=audio",
        "m=audio 4000 UDP/TLS/RTP/SAVPF 0\nm=image 4002 udptl t38\nm=audio",
    ) + "m=audio 4004 RTP/AVP 0\n";
    let upstream = json!({"clear": true});
    let answer = Call::new(json!({})).put("a", json!({"peer": clear(offer.clone())}));
    let relayed = Call::relay().put("a", json!({"peer": clear(offer), "upstream": upstream}));
    for hop in [&answer["peer"], &relayed["peer"], &relayed["upstream"]] {
        let sdp = ours(hop);
        let lines: Vec<_> = sdp.lines().filter(|line| line.starts_with("m=")).collect();
        let audio = format!("m=audio {} RTP/SAVP 96", port(hop, "media"));
        let control = format!("m=application {} udp MCPTT", port(hop, "floor"));
        let expected = [
            "m=audio 0 UDP/TLS/RTP/SAVPF 0",
            "m=image 0 udptl t38",
            &audio,
            &control,
            "m=audio 0 RTP/AVP 0",
        ];
        assert_eq!(lines, expected);
    }
}

#[test]
fn members_are_held_to_one_codec() {
    let both =
        "RTP/AVP 101 97 0\na=rtpmap:101 telephone-event/8000\na=rtpmap:97 AMR-WB/16000\na=ptime:40";
    let member = |port, audio| json!({"peer": clear(phone(port, audio))});
    let together =
        Call::new(json!({"legs": {"a": member(5000, both), "b": member(6000, "RTP/AVP 8 0")}}));
    assert!(after(&ours(&together.get("a")["peer"]), "m=audio").ends_with(" RTP/AVP 0"));

    let mut call = Call::new(json!({}));
    call.put("a", member(5000, both));
    // Voice is end to end, so the call's payload type holds for all.
    let answer = ours(&call.put("b", member(6000, AMR))["peer"]);
    assert_eq!(after(&answer, "a=rtpmap:"), "97 AMR-WB/16000");
    let invitation =
        ours(&call.put("c", json!({"priority": 120, "peer": {"clear": true}}))["peer"]);
    assert_eq!(after(&invitation, "a=ptime:"), "40");
    assert!(
        after(&invitation, "a=fmtp:MCPTT ")
            .starts_with("mc_queueing;mc_priority=99;mc_floor_ssrc=")
    );
    for (audio, cause) in [
        (
            "RTP/AVP 8",
            "the call uses AMR-WB/16000, and this stream has PCMA/8000",
        ),
        (
            "RTP/AVP 97\na=rtpmap:97 AMR-WB/16000\na=fmtp:97 octet-align=1",
            "has AMR-WB/16000 with octet-align=1",
        ),
        (
            "RTP/AVP 97 98\na=rtpmap:97 EVS/16000\na=rtpmap:98 AMR-WB/16000",
            "here means EVS/16000",
        ),
    ] {
        let error = call
            .try_put("d", &member(7000, audio))
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("peer.sdp: line 6: no common codec") && error.contains(cause),
            "{error}"
        );
    }
    for leg in ["a", "b"] {
        call.0
            .change(|state| state.delete_leg("fire", leg))
            .unwrap();
    }
    call.put("d", member(7000, "RTP/AVP 8"));
    let renewed = ours(&call.get("c")["peer"]);
    assert_eq!(
        (after(&renewed, "a=rtpmap:"), version(&renewed)),
        ("8 PCMA/8000", 2)
    );
}

#[test]
fn the_first_sdp_gives_every_hop_one_and_a_private_call_passes_its_key_on() {
    let mut call = Call::new(json!({"group": null}));
    let callee = call.put("callee", json!({"peer": {"clear": true}}));
    assert!(callee["peer"]["local"]["sdp"].is_null());
    let offer = phone(5000, AMR).replace("t=0 0", "t=0 0\na=key-mgmt:mikey AQID");
    let answer = ours(&call.put("caller", json!({"peer": clear(offer)}))["peer"]);
    let invitation = ours(&call.get("callee")["peer"]);
    assert!(invitation.contains("a=key-mgmt:mikey AQID\nm=audio") && !answer.contains("key-mgmt"));
    assert!(!invitation.contains("m=application"));
}

#[test]
fn a_relay_passes_on_all_but_the_transport() {
    let passing = "b=AS:38\na=key-mgmt:mikey AQID\na=ssrc:5 cname:x\na=x-vendor:a  b";
    let own = "a=rtcp:5009 IN IP4 127.0.0.9\na=candidate:1 1 UDP 1 127.0.0.1 5000 typ host\na=ice-ufrag:abcd";
    let offer = handset(
        5000,
        "mc_priority=9;vendor=1;mc_floor_ssrc=7;mc_implicit_request",
    )
    .replace("i=speech", &format!("{passing}\n{own}\ni=speech"));
    let mut call = Call::relay();
    let leg = call.put(
        "a",
        json!({"priority": 5, "peer": clear(offer), "upstream": {"clear": true}}),
    );
    let hop = &leg["upstream"];
    let [media, rtcp, floor] = ["media", "rtcp", "floor"].map(|name| port(hop, name));
    let ssrc = &hop["local"]["receive_ssrc"];
    let offered = ours(hop);
    assert_eq!(
        offered.split_once("t=0 0\n").unwrap().1,
        format!(
            "m=audio {media} RTP/SAVP 96\ni=speech\n{passing}\na=rtpmap:96 AMR-WB/16000/1\na=fmtp:96 max-red=0\n\
             a=sendrecv\na=rtcp:{rtcp}\nm=application {floor} udp MCPTT\n\
             a=fmtp:MCPTT mc_priority=5;vendor=1;mc_floor_ssrc={ssrc};mc_implicit_request\n"
        )
    );
    let status = call.0.pipeline.leg_status("fire", "a").unwrap();
    assert_eq!(status.peer.rtcp, "127.0.0.9:5009".parse().ok());
    // Until the server has answered, nothing is accepted in its name.
    assert!(!ours(&leg["peer"]).contains("mc_implicit_request"));

    let answer = handset(
        6000,
        "mc_priority=2;mc_implicit_request;mc_ssrc=44;mc_floor_ssrc=8",
    );
    let leg = call.patch("a", json!({"upstream": {"sdp": answer}}));
    assert_eq!(ours(&leg["upstream"]), offered);
    let ssrc = &leg["peer"]["local"]["receive_ssrc"];
    let expected = format!("mc_priority=2;mc_implicit_request;mc_ssrc=44;mc_floor_ssrc={ssrc}");
    assert_eq!(after(&ours(&leg["peer"]), "a=fmtp:MCPTT "), expected);
    assert_eq!(
        [
            &leg["peer"]["local"]["ssrc"],
            &leg["upstream"]["local"]["ssrc"]
        ],
        [7, 8]
    );
}

#[test]
fn each_hop_of_a_relay_negotiates_rtcp_mux_and_its_ssrc_for_itself() {
    let muxing = handset(5000, "mc_queueing").replace("i=speech", "a=rtcp-mux");
    let mut call = Call::relay();
    let offered = ours(
        &call.put(
            "a",
            json!({"peer": clear(muxing), "upstream": {"clear": true}}),
        )["upstream"],
    );
    assert!(
        ["a=rtcp-mux", "a=rtcp:", "mc_floor_ssrc"]
            .iter()
            .all(|it| offered.contains(it))
    );
    let leg = call.patch(
        "a",
        json!({"upstream": {"sdp": handset(6000, "mc_floor_ssrc=8")}}),
    );
    let answer = ours(&leg["peer"]);
    assert!(
        answer.contains("a=rtcp-mux") && !answer.contains("a=rtcp:") && !answer.contains("ssrc")
    );
    assert!(!ours(&leg["upstream"]).contains("a=rtcp-mux"));
}

#[test]
fn a_control_line_can_be_refused_and_added_again_without_moving_a_port() {
    let mut call = Call::relay();
    let first = call.put(
        "a",
        json!({"peer": clear(phone(5000, AMR)), "upstream": clear(phone(6000, AMR))}),
    );
    let offered = call.patch("a", json!({"peer": {"sdp": handset(5000, "")}}));
    assert_eq!(
        after(&ours(&offered["peer"]), "m=application "),
        "0 udp MCPTT"
    );
    let answered = call.patch("a", json!({"upstream": {"sdp": handset(6000, "")}}));
    let floor = port(&answered["upstream"], "floor");
    assert_eq!(
        after(&ours(&offered["upstream"]), "m=application "),
        format!("{floor} udp MCPTT")
    );
    assert_eq!(
        port(&answered["upstream"], "media"),
        port(&first["upstream"], "media")
    );
    assert_ne!(
        after(&ours(&answered["peer"]), "m=application "),
        "0 udp MCPTT"
    );
}

#[test]
fn hold_is_answered_by_a_controlling_call_and_passed_on_by_a_relay() {
    let offer = handset(5000, "");
    let with = |direction| offer.replace("i=speech", &format!("i=speech\n{direction}"));
    for (held, answered, passed) in [
        (with("a=sendonly"), "a=recvonly", "a=sendonly"),
        (with("a=inactive"), "a=inactive", "a=inactive"),
        (
            offer.replace("c=IN IP4 127.0.0.1", "c=IN IP4 0.0.0.0"),
            "a=recvonly",
            "a=sendonly",
        ),
    ] {
        let upstream = json!({"upstream": clear(handset(6000, ""))});
        for (mut call, more, hop, expected) in [
            (Call::new(json!({})), json!({}), "peer", answered),
            (Call::relay(), upstream, "upstream", passed),
        ] {
            let before =
                ours(&call.put("a", merged(more, json!({"peer": clear(offer.clone())})))[hop]);
            let during = ours(&call.patch("a", json!({"peer": {"sdp": held}}))[hop]);
            let body = |sdp: &str| sdp.split_once("\ns=").unwrap().1.to_owned();
            assert_eq!(body(&during), body(&before).replace("a=sendrecv", expected));
            let resumed = ours(&call.patch("a", json!({"peer": {"sdp": offer}}))[hop]);
            assert_eq!(body(&resumed), body(&before));
            assert_eq!(
                [&before, &during, &resumed].map(|it| version(it)),
                [1, 2, 3]
            );
        }
    }
}

#[test]
fn a_new_sdp_replaces_what_the_old_one_said_and_not_what_was_given() {
    let mut call = Call::new(json!({}));
    let peer = merged(
        clear(handset(5000, "mc_priority=9")),
        json!({"floor": at(5555)}),
    );
    let first = call.put("a", json!({"priority": 7, "peer": peer}));
    call.0.control_events.clear();
    assert_eq!(call.put("a", first.clone()), first);
    assert!(call.0.control_events.is_empty());

    let moved = merged(
        first.clone(),
        json!({"peer": {"sdp": handset(5100, "mc_priority=8")}}),
    );
    assert_eq!(ours(&call.put("a", moved)["peer"]), ours(&first["peer"]));
    let status = call.0.pipeline.leg_status("fire", "a").unwrap().peer;
    assert_eq!(
        [status.media, status.rtcp, status.floor],
        [5100, 5101, 5555].map(|it| Some(at(it)))
    );
}

#[test]
fn a_member_without_a_control_line_gets_no_floor_messages() {
    let mut group = TalkGroup::new(json!({}));
    let described = json!({"media": null, "floor": null, "sdp": phone(5010, AMR)});
    group.update_peer(1, described);
    let sent = group.say(0, Request).unwrap();
    assert!(
        sent.iter()
            .all(|sent| !(5010..5020).contains(&sent.to.port()))
    );
    assert_eq!(group.talk(0), Ok(vec![1, 2]));
}

#[test]
fn a_consoles_key_goes_only_to_the_request_that_negotiates_it() {
    let lines = format!(
        "RTP/SAVP 0\na=crypto:1 F8_128_HMAC_SHA1_80 inline:{KEY}\na=crypto:2 AES_CM_128_HMAC_SHA1_32 inline:{KEY}|2^31"
    );
    let console = json!({"user": ALICE, "peer": {"sdp": phone(5000, &lines)}});
    let mut call = Call::new(json!({"media": {"mode": "verify", "keys": ["gmk"]}}));
    let reply = call.put("desk", console.clone());
    let answer = ours(&reply["peer"]);
    let own_key = after(&answer, "a=crypto:2 AES_CM_128_HMAC_SHA1_32 inline:");
    assert!(own_key.len() == KEY.len() && !reply.to_string().contains(KEY));
    assert_eq!(call.put("desk", console), reply);

    let shown = call.get("desk");
    let moved = shown.to_string().replace("audio 5000", "audio 5100");
    for later in [
        shown.clone(),
        call.put("desk", shown),
        call.put("desk", serde_json::from_str(&moved).unwrap()),
        call.patch("desk", json!({"privacy": true})),
    ] {
        assert_eq!(ours(&later["peer"]), answer.replace(own_key, "<hidden>"));
        assert!(!later.to_string().contains(KEY));
    }
    let error = call.try_put("other", &call.get("desk")).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("peer.sdp: line 7: its key has been hidden")
    );

    let other_device = phone(5200, &lines.replace(KEY, &KEY.to_lowercase()));
    let renewed = ours(&call.patch("desk", json!({"peer": {"sdp": other_device}}))["peer"]);
    assert!(!renewed.contains(own_key) && !renewed.contains("hidden"));

    let invited = json!({"user": ALICE, "sdes": {"suite": "AES_CM_128_HMAC_SHA1_32"}, "peer": {}});
    let offer = ours(&call.put("invited", invited)["peer"]);
    let offered_key = after(&offer, "a=crypto:1 AES_CM_128_HMAC_SHA1_32 inline:");
    assert!(offered_key != own_key && offered_key.len() == KEY.len());
    let answer = phone(
        6000,
        &format!("RTP/SAVP 0\na=crypto:1 AES_CM_128_HMAC_SHA1_32 inline:{KEY}"),
    );
    assert_eq!(
        ours(&call.patch("invited", json!({"peer": {"sdp": answer}}))["peer"]),
        offer
    );
}

#[test]
fn a_relay_shows_a_key_only_to_the_request_that_brings_it() {
    let secure = |port, key: &str| {
        phone(
            port,
            &format!("RTP/SAVP 0\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{key}"),
        )
    };
    let mut call = Call::relay();
    let offered = call.put(
        "a",
        json!({"peer": clear(secure(5000, KEY)), "upstream": {"clear": true}}),
    );
    assert!(ours(&offered["upstream"]).contains(KEY));
    let other_key = KEY.to_lowercase();
    let answered = call.patch("a", json!({"upstream": {"sdp": secure(6000, &other_key)}}));
    assert!(ours(&answered["peer"]).contains(&other_key) && !answered.to_string().contains(KEY));
    let with_another = format!("{}k=x", call.get("a")["peer"]["sdp"].as_str().unwrap());
    assert!(
        !call
            .patch("a", json!({"peer": {"sdp": with_another}}))
            .to_string()
            .contains(KEY)
    );
    let shown = format!("{:?}", call.0.state.call("fire"));
    assert!(!shown.contains(KEY) && !shown.contains(&other_key));
}

#[test]
fn a_bearer_has_the_sdp_of_its_announcement() {
    let mut rig = Rig::default();
    let bearer = json!({"tmgi": "000102", "control": "239.1.1.1:5000", "subchannels": [], "audio_m_line": 2, "floor_m_line": 3});
    rig.put_bearer("city", &bearer).unwrap();
    let reply = rig.state.bearer("city").unwrap();
    let sdp = reply.sdp.clone().unwrap().replace('\r', "");
    let lines: Vec<_> = sdp
        .lines()
        .filter(|it| it.starts_with(['m', 'c']))
        .collect();
    let expected = [
        "c=IN IP4 0.0.0.0",
        "m=audio 0 RTP/AVP 96",
        "m=audio 9 RTP/AVP 96",
        "m=application 5000 udp MCPTT",
        "c=IN IP4 239.1.1.1/16",
    ];
    assert_eq!(lines, expected);
    rig.control_events.clear();
    rig.put_bearer("city", &json!(reply)).unwrap();
    assert!(rig.control_events.is_empty());
}

#[test]
fn a_far_end_on_this_host_may_name_a_port_of_our_range_that_is_not_open() {
    let mut call = Call::new(json!({}));
    let peer = &call.put("a", json!({"peer": clear(handset(20000, ""))}))["peer"];
    let own = ["media", "rtcp", "floor"].map(|name| port(peer, name).parse::<u16>().unwrap());
    assert!(own.iter().all(|&port| port > 20002), "{own:?}");
    let error = call.try_put("b", &json!({"peer": clear(handset(own[0], ""))}));
    assert!(error.unwrap_err().detail.contains("loop"));
}

#[test]
fn a_console_keeps_its_payload_type_and_leaves_room_for_handsets() {
    let mut call =
        Call::new(json!({"media": {"mode": "verify", "keys": ["gmk"]}, "floor_control": false}));
    let console = |port, audio: &str| json!({"user": ALICE, "clear": true, "peer": {"sdp": phone(port, audio)}});
    let first = console(
        5000,
        "RTP/AVP 0 96 97\na=rtpmap:96 opus/48000/2\na=rtpmap:97 AMR-WB/16000",
    );
    let second = console(6000, "RTP/AVP 110\na=rtpmap:110 AMR-WB/16000");
    let talker = call.put("a", first)["peer"].clone();
    assert_eq!(after(&ours(&talker), "a=rtpmap:"), "97 AMR-WB/16000");
    call.put("b", second);
    let joined = call.put(
        "c",
        json!({"user": ALICE, "peer": clear(handset(7000, ""))}),
    );
    assert_eq!(
        after(&ours(&joined["peer"]), "a=rtpmap:"),
        "96 AMR-WB/16000"
    );

    let voice = [0x80, 97, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 1, 2];
    let sent = call.0.receive(
        at(port(&talker, "media").parse().unwrap()),
        at(5000),
        &voice,
    );
    let types: Vec<_> = sent
        .iter()
        .map(|sent| (sent.to.port(), sent.bytes[1] & 0x7f))
        .collect();
    assert_eq!(types, [(6000, 110), (7000, 96)]);
    let error = call.try_put("a", &console(5000, AMR)).unwrap_err();
    assert!(error.detail.contains("the leg is clear"));
}
