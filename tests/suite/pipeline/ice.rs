//! ICE-lite: which checks are answered, what they move, and the SDP.

use std::{net::SocketAddr, time::Duration};

use mcx_gateway::internal::{
    control::{
        Settings,
        spec::{Address, Local, from_json},
    },
    keys::{MkiForm, Purpose, Service},
    lab::{ControlEnd, Rig},
    media::{CallEvent, DropReason, DropReason::*, Event},
    stun::{AttributeType, Message},
};
use serde_json::{Value, json};

use crate::support::*;

const VOICE: [u8; 16] = [0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 1, 2, 3, 4];

/// An opaque relay whose handset uses ICE.
fn relay() -> Relay {
    let mut relay = Relay::new();
    relay
        .update(json!({"media": null, "legs": {"alice": {"peer": {"ice": {"ufrag": FAR_UFRAG}}}}}));
    relay
}

fn local(relay: &Relay) -> Box<Local> {
    relay.handset.local.clone().unwrap()
}

/// The error code of the response, or 0 for success. The response must be authentic.
#[track_caller]
fn ask(rig: &mut Rig, check: &Check, source: SocketAddr, to: Address) -> u16 {
    let request = check.encode();
    rig.out.sent.clear();
    let [sent] = rig.receive(to.get(), source, &request).try_into().unwrap();
    assert_eq!((sent.from.0, sent.to), (to.get().port(), source));
    assert!(sent.bytes.len() <= request.len());
    let response = Message::parse(&sent.bytes).unwrap();
    assert_eq!(response.transaction.0, request[8..20]);
    assert!(response.authenticate(check.password.as_bytes()).is_some());
    if let Some(error) = response.find(AttributeType::ERROR_CODE) {
        return error.as_error().unwrap().0.0;
    }
    let mapped = response.find(AttributeType::XOR_MAPPED_ADDRESS).unwrap();
    assert_eq!(mapped.as_address(response.transaction), Some(source));
    0
}

#[track_caller]
fn nominate(rig: &mut Rig, local: &Local, source: u16, to: Address) {
    assert_eq!(ask(rig, &Check::nominating(local), at(source), to), 0);
}

fn voice_goes_to(relay: &mut Relay) -> u16 {
    only(relay.downlink(&VOICE)).to.port()
}

fn refusal(rig: &mut Rig, packet: &[u8], to: Address) -> DropReason {
    rig.out.sent.clear();
    assert_eq!(rig.receive(to.get(), at(9000), packet), []);
    deliver(rig, to.get(), at(9000), packet).unwrap_err()
}

/// A leg of the controlling call `fire`, which has no floor control.
fn put_member(rig: &mut Rig, name: &str, peer: Value) -> Box<Local> {
    let call = json!({"role": "controlling", "floor_control": false});
    if rig.state.call("fire").is_err() {
        rig.put_call("fire", &call).unwrap();
    }
    let leg = json!({"peer": merged(json!({"clear": true}), peer)});
    let put = rig.change(|it| it.put_leg("fire", name, from_json(&leg.to_string())?));
    put.unwrap().resource.peer.local.unwrap()
}

fn with_ice(port: u16) -> Value {
    json!({"media": at(port), "ice": {"ufrag": FAR_UFRAG}})
}

#[test]
fn a_nomination_moves_its_own_component_and_no_other() {
    for (media, nat) in [
        (json!(null), false),
        (json!(null), true),
        (json!({"mode": "verify", "keys": ["gmk"]}), false),
    ] {
        let mut relay = relay();
        relay.update(
            json!({"media": media, "legs": {"alice": {"peer": {"rtcp": at(5001), "nat": nat}}}}),
        );
        let local = local(&relay);
        let addresses = |relay: &Relay| {
            let hop = relay.rig.pipeline.leg_status("fire", "alice").unwrap().peer;
            let ports = [hop.media, hop.rtcp, hop.floor].map(|it| it.unwrap().port());
            (ports, hop.ice.unwrap().nominated.len())
        };
        assert_eq!(addresses(&relay), ([5000, 5001, 5002], 0));
        nominate(&mut relay.rig, &local, 9000, local.media);
        assert_eq!(addresses(&relay), ([9000, 5001, 5002], 1));
        nominate(&mut relay.rig, &local, 9001, local.rtcp.unwrap());
        nominate(&mut relay.rig, &local, 9002, local.floor);
        assert_eq!(addresses(&relay), ([9000, 9001, 9002], 3));
        let is_nomination = |event: &&Event| {
            matches!(
                event,
                Event::Call {
                    event: CallEvent::Nominated { .. },
                    ..
                }
            )
        };
        assert_eq!(relay.rig.out.events.iter().filter(is_nomination).count(), 3);

        assert!(relay.talk().is_err() && relay.request().is_err());
        relay.handset.media = at(9000);
        relay.handset.floor = at(9002);
        // A change of plan keeps the nominations and the credentials.
        relay.update(json!({"legs": {"alice": {"priority": 3}}}));
        assert_eq!(relay.handset.local, Some(local.clone()));
        assert_eq!((relay.talk(), relay.request()), (Ok(()), Ok(())));
        assert_eq!(only(relay.notify()).to, at(9002));
        let report = relay
            .handset
            .report(&mut relay.rig, at(9001), local.rtcp.unwrap());
        assert_eq!(only(report).to, relay.server.media);
    }
}

#[test]
fn a_check_that_is_not_authentic_gets_no_answer_and_moves_nothing() {
    let mut relay = relay();
    let local = local(&relay);
    let good = Check::nominating(&local);
    let wrong_password = Check {
        password: "another".into(),
        ..good.clone()
    };
    let wrong_sender = Check {
        username: good.username.replace(FAR_UFRAG, "else"),
        ..good.clone()
    };
    for check in [wrong_password, wrong_sender] {
        assert_eq!(
            refusal(&mut relay.rig, &check.encode(), local.media),
            AuthFailed
        );
    }
    let foreign_port = at(29_999).into();
    assert_eq!(
        refusal(&mut relay.rig, &good.encode(), foreign_port),
        Unexpected
    );
    let stranger = Check {
        username: "nobody:them".into(),
        ..good
    };
    assert_eq!(
        relay
            .rig
            .receive(local.media.get(), at(9000), &stranger.encode()),
        []
    );
    assert_eq!(voice_goes_to(&mut relay), 5000);
}

#[test]
fn an_authentic_check_that_nominates_nothing_is_only_answered() {
    let mut relay = relay();
    let local = local(&relay);
    let good = Check::nominating(&local);
    for (check, code) in [
        (
            Check {
                nominates: false,
                ..good.clone()
            },
            0,
        ),
        (
            Check {
                role: AttributeType::ICE_CONTROLLED,
                ..good.clone()
            },
            487,
        ),
        (
            Check {
                role: AttributeType(0x7777),
                ..good.clone()
            },
            420,
        ),
        (
            Check {
                priority: None,
                ..good.clone()
            },
            400,
        ),
    ] {
        assert_eq!(ask(&mut relay.rig, &check, at(9000), local.media), code);
        assert_eq!(voice_goes_to(&mut relay), 5000);
    }
}

#[test]
fn only_a_new_nomination_of_at_least_the_same_priority_moves_a_component_again() {
    let mut relay = relay();
    let local = local(&relay);
    let first = Check::nominating(&local).encode();
    relay.rig.receive(local.media.get(), at(9000), &first);
    nominate(&mut relay.rig, &local, 9010, local.media);
    let lower = Check {
        priority: Some(999),
        ..Check::nominating(&local)
    };
    assert_eq!(ask(&mut relay.rig, &lower, at(9020), local.media), 0);
    for to in [local.media, local.floor] {
        relay.rig.receive(to.get(), at(6666), &first);
    }
    assert_eq!(voice_goes_to(&mut relay), 9010);
    assert_eq!(only(relay.notify()).to, at(5002));

    // Some agents nominate in every check. A copy of one that is not remembered moves nothing either.
    for _ in 0..20 {
        nominate(&mut relay.rig, &local, 9010, local.media);
    }
    let late = Check::nominating(&local).encode();
    for source in [9010, 6666] {
        relay.rig.receive(local.media.get(), at(source), &late);
    }
    assert_eq!(voice_goes_to(&mut relay), 9010);
}

#[test]
fn a_restart_of_ice_brings_new_credentials_and_keeps_the_address_meanwhile() {
    let mut relay = relay();
    let before = local(&relay);
    nominate(&mut relay.rig, &before, 9000, before.media);
    relay.update_peer(json!({"ice": {"ufrag": "anew"}}));
    let after = local(&relay);
    assert_ne!(after.ice, before.ice);
    assert_eq!(after.media, before.media);
    let old = Check::nominating(&before).encode();
    assert_eq!(relay.rig.receive(after.media.get(), at(9010), &old), []);
    assert_eq!(voice_goes_to(&mut relay), 9000);

    let mut check = Check {
        priority: Some(1),
        ..Check::nominating(&after)
    };
    check.username = check.username.replace(FAR_UFRAG, "anew");
    assert_eq!(ask(&mut relay.rig, &check, at(9010), after.media), 0);
    assert_eq!(voice_goes_to(&mut relay), 9010);
    relay.update_peer(json!({"ice": null}));
    assert_eq!((local(&relay).ice, voice_goes_to(&mut relay)), (None, 5000));
}

#[test]
fn a_leg_for_another_user_has_other_credentials_and_no_nomination() {
    let mut relay = relay();
    let before = local(&relay);
    nominate(&mut relay.rig, &before, 9000, before.media);
    relay.update(json!({"legs": {"alice": {"user": "sip:bob@example.org"}}}));
    assert_ne!(local(&relay).ice, before.ice);
    assert_eq!(voice_goes_to(&mut relay), 5000);
}

#[test]
fn a_revoked_hop_is_not_answered() {
    let mut relay = relay();
    let local = local(&relay);
    let revoked = merged(relay.handset.key.document(), json!({"revoked": true}));
    relay.rig.put_key("csk", &revoked).unwrap();
    let check = Check::nominating(&local).encode();
    assert_eq!(refusal(&mut relay.rig, &check, local.media), KeyInactive);
}

#[test]
fn checks_are_limited_in_rate_and_forged_ones_use_none_of_it() {
    let mut relay = relay();
    let local = local(&relay);
    let good = Check {
        nominates: false,
        ..Check::nominating(&local)
    };
    let forged = Check {
        password: "another".into(),
        ..good.clone()
    }
    .encode();
    let good = good.encode();
    let mut answered = |packet: &[u8]| {
        let sent = (0..300).map(|_| relay.rig.receive(local.media.get(), at(9000), packet));
        sent.flatten().count()
    };
    assert_eq!([answered(&forged), answered(&good)], [0, 200]);
    assert_eq!(refusal(&mut relay.rig, &good, local.media), RateLimited);
    relay.rig.advance(Duration::from_secs(1));
    nominate(&mut relay.rig, &local, 9000, local.media);
}

#[test]
fn a_check_from_outside_the_allowed_destinations_is_not_answered() {
    let mut settings = Settings::default();
    settings.network.allowed_destinations = vec!["127.0.0.1".parse().unwrap()];
    let mut rig = Rig::new(settings);
    let local = put_member(&mut rig, "a", with_ice(5000));
    let check = Check::nominating(&local).encode();
    for source in ["127.0.0.9:9000".parse().unwrap(), local.media.get()] {
        assert_eq!(
            deliver(&mut rig, local.media.get(), source, &check),
            Err(WrongSource)
        );
    }
}

#[test]
fn hops_on_one_port_are_told_apart_and_cannot_take_each_others_address() {
    let mut rig = Rig::default();
    let a = put_member(&mut rig, "a", with_ice(5000));
    let b = put_member(&mut rig, "b", with_ice(5010));
    let plain = put_member(&mut rig, "plain", json!({"media": at(5020)}));
    assert_eq!([b.media, plain.media], [a.media; 2]);
    nominate(&mut rig, &a, 9000, a.media);
    for taken in [9000, 5020] {
        assert_eq!(
            ask(&mut rig, &Check::nominating(&b), at(taken), b.media),
            403
        );
    }
    let warnings = rig.pipeline.leg_status("fire", "b").unwrap().peer.warnings;
    assert_eq!(warnings[0].code, "ice_conflict");
    nominate(&mut rig, &b, 9010, b.media);
    let sent = rig.receive(a.media.get(), at(9010), &VOICE);
    let listeners: Vec<_> = sent.iter().map(|it| it.to.port()).collect();
    assert_eq!(listeners, [9000, 5020]);

    // Nor is a later hop put beside the one that has its address.
    rig.advance(Duration::from_secs(1));
    let later = put_member(&mut rig, "later", json!({"media": at(9000)}));
    assert_ne!(later.media, a.media);
}

#[test]
fn far_ends_behind_nat_that_signal_one_address_share_ports_once_those_run_low() {
    let mut settings = Settings::default();
    settings.network.ports.0 = "20000-20015".parse().unwrap();
    let mut rig = Rig::new(settings);
    let hop = merged(with_ice(5000), json!({"nat": true}));
    let hops: Vec<_> = (0..40)
        .map(|leg| put_member(&mut rig, &leg.to_string(), hop.clone()))
        .collect();
    assert_eq!(rig.state.resource_counts().ports_open, 4);
    for (local, source) in hops.iter().zip(9000..) {
        nominate(&mut rig, local, source, local.media);
    }
    let sent = rig.receive(hops[39].media.get(), at(9039), &VOICE);
    let mut listeners: Vec<_> = sent.iter().map(|it| it.to.port()).collect();
    listeners.sort_unstable();
    assert!(listeners.into_iter().eq(9000..9039));
}

#[test]
fn credentials_and_nominations_survive_a_crash() {
    let disk = Disk::default();
    let mut rig = disk.boot();
    let a = put_member(&mut rig, "a", with_ice(5000));
    let b = put_member(&mut rig, "b", json!({"media": at(5010)}));
    let check = Check::nominating(&a).encode();
    rig.receive(a.media.get(), at(9000), &check);
    rig.advance(Duration::from_secs(1));

    let mut rig = disk.boot();
    assert_eq!(
        rig.state.leg("fire", "a").unwrap().peer.local,
        Some(a.clone())
    );
    assert_eq!(rig.receive(a.media.get(), at(6666), &check).len(), 1);
    assert_eq!(
        only(deliver(&mut rig, b.media.get(), at(5010), &VOICE)).to,
        at(9000)
    );
    assert_eq!(
        only(deliver(&mut rig, a.media.get(), at(9000), &VOICE)).to,
        at(5010)
    );
}

/// An MCVideo offer. Each stream has a username fragment of its own.
fn offer(mux: &str) -> String {
    let stream = |line: &str, port: u16, ufrag: &str| {
        format!(
            "m={line}\na=ice-ufrag:{ufrag}\na=ice-pwd:the+far+ends+own+password\n\
             a=candidate:1 1 UDP 2130706431 127.0.0.1 {port} typ host\n"
        )
    };
    "v=0\nc=IN IP4 127.0.0.1\n".to_owned()
        + &stream("audio 5000 RTP/AVP 0", 5000, FAR_UFRAG)
        + mux
        + &stream(
            "video 5004 RTP/AVP 98\na=rtpmap:98 H264/90000",
            5004,
            "film",
        )
        + &stream("application 5002 udp MCVideo", 5002, "ctrl")
}

fn mcvideo_member(rig: &mut Rig, peer: Value) -> Value {
    add_key(rig, "csk", Purpose::Csk);
    let legs = json!({"a": {"peer": merged(json!({"floor_key": "csk"}), peer)}});
    let call = json!({"role": "controlling", "group": GROUP, "service": "mcvideo", "legs": legs});
    json!(rig.put_call("fire", &call).unwrap().legs["a"].peer)
}

/// The component and the port of each candidate in a hop's `local.sdp`.
fn candidates(hop: &Value) -> Vec<(String, u16)> {
    let lines = hop["local"]["sdp"].as_str().unwrap().lines();
    let words = lines.filter_map(|it| Some(it.strip_prefix("a=candidate:")?.split(' ').collect()));
    words
        .map(|it: Vec<_>| (it[1].to_owned(), it[5].parse().unwrap()))
        .collect()
}

#[test]
fn an_answer_has_a_candidate_for_every_component_and_each_can_be_nominated() {
    let mut rig = Rig::default();
    let hop = mcvideo_member(&mut rig, json!({"sdp": offer("")}));
    let local: Box<Local> = serde_json::from_value(hop["local"].clone()).unwrap();
    let components = [
        ("1", local.media, FAR_UFRAG),
        ("2", local.rtcp.unwrap(), FAR_UFRAG),
        ("1", *local.video.clone().unwrap(), "film"),
        ("2", *local.video_rtcp.clone().unwrap(), "film"),
        ("1", local.floor, "ctrl"),
    ];
    let expected = components.map(|(id, address, _)| (id.to_owned(), address.get().port()));
    assert_eq!(candidates(&hop), expected);
    let sdp = local.sdp.as_ref().unwrap().text();
    let ice = local.ice.as_ref().unwrap();
    let (ufrag, pwd) = (ice.ufrag.as_str(), ice.pwd.expose());
    let lines =
        format!("a=ice-lite\r\na=ice-options:ice2\r\na=ice-ufrag:{ufrag}\r\na=ice-pwd:{pwd}\r\nm=");
    assert!(sdp.contains(&lines), "{sdp}");
    assert!(!hop.to_string().contains("own+password") && !format!("{local:?}").contains(pwd));

    for ((_, address, sender), source) in components.into_iter().zip(9000..) {
        let check = Check {
            username: format!("{ufrag}:{sender}"),
            ..Check::nominating(&local)
        };
        assert_eq!(ask(&mut rig, &check, at(source), address), 0);
    }
    let status = rig.pipeline.leg_status("fire", "a").unwrap().peer;
    let video = status.video.unwrap();
    let addresses = [
        status.media,
        status.rtcp,
        video.media,
        video.rtcp,
        status.floor,
    ];
    assert_eq!(
        addresses,
        [9000, 9001, 9002, 9003, 9004].map(|port| Some(at(port)))
    );
    assert!(status.ice.unwrap().waiting.is_empty());

    let again = json!({"peer": hop}).to_string();
    let again = rig.change(|it| it.put_leg("fire", "a", from_json(&again)?));
    assert_eq!(again.unwrap().resource.peer.local, Some(local));
    let muxed = mcvideo_member(&mut Rig::default(), json!({"sdp": offer("a=rtcp-mux\n")}));
    assert_eq!(candidates(&muxed).len(), 4);
}

#[test]
fn srtcp_moves_no_address_that_ice_has_nominated() {
    let mut rig = Rig::default();
    let csk = add_key(&mut rig, "csk", Purpose::Csk);
    // Without a floor control address, the hop learns one from SRTCP.
    let peer = json!({"floor_key": "csk", "video": "0.0.0.0", "ice": {"ufrag": FAR_UFRAG}});
    let call = json!({"role": "controlling", "group": GROUP, "service": "mcvideo", "legs": {"a": {"peer": peer}}});
    let call = rig.put_call("fire", &call).unwrap();
    let local = call.legs["a"].peer.local.clone().unwrap();
    let ports = [
        local.media,
        local.rtcp.unwrap(),
        *local.video.clone().unwrap(),
        *local.video_rtcp.clone().unwrap(),
    ];
    for (port, source) in ports.into_iter().zip(9000..) {
        nominate(&mut rig, &local, source, port);
    }
    let mut client = FarEnd::new(7000, &csk);
    let cs = csk.key.cs_id(Service::Mcvideo, true);
    client.control = ControlEnd::deriving(&csk.key, cs, csk.key.id.into(), MkiForm::Short);
    let mut accepted = 0;
    for port in ports {
        accepted += usize::from(client.report(&mut rig, at(7000), port).is_ok());
    }
    assert!(accepted >= 2, "only {accepted} reports were accepted");

    let hop = rig.pipeline.leg_status("fire", "a").unwrap().peer;
    let video = hop.video.unwrap();
    let addresses = [hop.media, hop.rtcp, video.media, video.rtcp];
    assert_eq!(
        addresses,
        [9000, 9001, 9002, 9003].map(|port| Some(at(port)))
    );
}

#[test]
fn there_is_no_ice_with_a_lite_agent_after_a_mismatch_or_when_it_is_disabled() {
    let lite = offer("").replace("c=IN", "a=ice-lite\nc=IN");
    let rewritten = offer("").replace("c=IN IP4 127.0.0.1", "c=IN IP4 127.0.0.2");
    for (peer, is_mismatch) in [
        (json!({"sdp": lite}), false),
        (json!({"sdp": rewritten}), true),
        (json!({"sdp": offer(""), "ice": {"disabled": true}}), false),
    ] {
        let hop = mcvideo_member(&mut Rig::default(), peer);
        let sdp = hop["local"]["sdp"].as_str().unwrap();
        assert_eq!(hop["local"]["ice"], Value::Null);
        assert_eq!(sdp.contains("a=ice-mismatch"), is_mismatch);
        assert!(!sdp.contains("a=ice-ufrag") && !sdp.contains("a=candidate"));
    }
}

#[test]
fn a_check_can_overtake_the_answer_to_the_gateways_offer() {
    let mut rig = Rig::default();
    let sdp =
        |port, more: &str| format!("v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/AVP 0\n{more}");
    let caller = put_member(&mut rig, "caller", json!({"sdp": sdp(5010, "")}));
    let offered = put_member(&mut rig, "callee", json!({"ice": {}}));
    assert!(
        offered
            .sdp
            .as_ref()
            .unwrap()
            .text()
            .contains("a=candidate:4 2 UDP 2130706430")
    );
    nominate(&mut rig, &offered, 9000, offered.media);
    let answer = sdp(5000, "a=ice-ufrag:them");
    let answered = put_member(&mut rig, "callee", json!({"ice": {}, "sdp": answer}));
    assert_eq!(answered.ice, offered.ice);
    assert_eq!(
        only(deliver(&mut rig, caller.media.get(), at(5010), &VOICE)).to,
        at(9000)
    );
    assert_eq!(
        only(deliver(&mut rig, offered.media.get(), at(9000), &VOICE)).to,
        at(5010)
    );
    let declined = put_member(&mut rig, "callee", json!({"ice": {}, "sdp": sdp(5000, "")}));
    assert_eq!(declined.ice, None);
}

#[test]
fn a_copy_of_a_refused_nomination_moves_nothing() {
    let mut rig = Rig::new(Settings::default());
    let a = put_member(&mut rig, "a", with_ice(5000));
    let b = put_member(&mut rig, "b", with_ice(5010));
    nominate(&mut rig, &a, 9000, a.media);
    let refused = Check::nominating(&b).encode();
    for source in [9000, 9666] {
        rig.receive(b.media.get(), at(source), &refused);
    }
    let hop = rig.pipeline.leg_status("fire", "b").unwrap().peer;
    assert_eq!(hop.media, Some(at(5010)));
}

#[test]
fn copies_of_a_check_do_not_crowd_out_those_of_the_far_end() {
    let mut relay = relay();
    let local = local(&relay);
    let plain = Check {
        nominates: false,
        ..Check::nominating(&local)
    };
    for _ in 0..300 {
        let rig = &mut relay.rig;
        rig.receive(local.media.get(), at(9666), &plain.encode());
    }
    nominate(&mut relay.rig, &local, 9000, local.media);
    assert_eq!(ask(&mut relay.rig, &plain, at(9000), local.media), 0);
}

#[test]
fn a_hop_that_has_signalled_no_address_is_sent_voice_once_it_has_nominated_one() {
    let mut rig = Rig::new(Settings::default());
    let a = put_member(&mut rig, "a", json!({"media": at(5000)}));
    let b = put_member(&mut rig, "b", json!({"ice": {"ufrag": FAR_UFRAG}}));
    assert_eq!(rig.receive(a.media.get(), at(5000), &VOICE), []);
    nominate(&mut rig, &b, 9000, b.media);
    let [sent] = rig
        .receive(a.media.get(), at(5000), &VOICE)
        .try_into()
        .unwrap();
    assert_eq!(sent.to, at(9000));
}
