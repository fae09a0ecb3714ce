//! A hop's status says why it is silent.

use std::{net::SocketAddr, time::Duration};

use mcx_gateway::internal::{floor::mcpt::MessageType, media::DropReason::*};
use serde_json::{Value, json};

use crate::support::*;

fn shown<const N: usize>(relay: &Relay, side: &str, fields: [&str; N]) -> Value {
    let status = json!(relay.rig.pipeline.status("fire"));
    json!(fields.map(|field| &status["legs"]["alice"][side][field])[..])
}

#[test]
fn loss_and_jitter_follow_the_voice() {
    let mut relay = Relay::new();
    relay.talk().unwrap();
    let [late, _, _] = [(); 3].map(|()| relay.next_packet());
    relay.rig.advance(Duration::from_millis(4 * 20 + 16));
    relay.talk().unwrap();
    assert_eq!(shown(&relay, "peer", ["lost"]), json!([3]));
    relay.uplink(&late).unwrap();
    // The pause before a new burst leaves the jitter alone.
    relay.rig.advance(Duration::from_secs(2));
    relay.talk().unwrap();
    let fields = ["bytes_received", "lost", "jitter_ms", "last_packet_at_ms"];
    assert_eq!(
        shown(&relay, "peer", fields),
        json!([4 * late.len(), 2, 1.0, relay.rig.now.unix_millis()])
    );
    assert_eq!(
        shown(&relay, "upstream", ["bytes_sent", "last_packet_at_ms"]),
        json!([4 * late.len(), null])
    );
}

#[test]
fn an_unknown_mki_is_put_down_to_the_signalled_address() {
    for nat in [false, true] {
        let mut relay = Relay::new();
        relay.update_peer(json!({"nat": nat}));
        relay.voice.mki.key.0 = 0x0bad_0bad;
        assert_eq!(relay.talk(), Err(UnknownKey));
        assert_eq!(
            shown(&relay, "peer", ["last_refused_mki"]),
            json!([format!("0bad0bad{:08x}", relay.gmk.key.guk_id(ALICE).0)])
        );
        relay.handset.control.mki.key.0 = 0x2bad_2bad;
        assert_eq!(relay.request(), Err(UnknownKey));
        assert_eq!(
            shown(
                &relay,
                "peer",
                ["drops", "last_refused_mki", "last_packet_at_ms"]
            ),
            json!([{"unknown_key": 2}, "2bad2bad", null])
        );
        assert_eq!(shown(&relay, "upstream", ["drops"]), json!([{}]));
    }
}

#[test]
fn a_wrong_source_is_put_down_to_the_key_or_else_the_host() {
    let (mut relay, fields) = (Relay::new(), ["drops", "last_wrong_source"]);
    relay.handset.floor = at(9);
    assert_eq!(relay.request(), Err(WrongSource));
    assert_eq!(
        shown(&relay, "peer", fields),
        json!([{"wrong_source": 1}, "127.0.0.1:9"])
    );

    // Opaque voice has no key to go by, and the server is on the same host.
    relay.update(json!({"media": {"mode": "opaque", "keys": []}}));
    relay.handset.media = at(10);
    assert_eq!(relay.talk(), Err(WrongSource));
    assert_eq!(
        shown(&relay, "peer", fields),
        json!([{"wrong_source": 1}, "127.0.0.1:9"])
    );

    relay.update_peer(json!({"media": "127.0.0.2:5000"}));
    relay.handset.media = SocketAddr::from(([127, 0, 0, 2], 11));
    assert_eq!(relay.talk(), Err(WrongSource));
    assert_eq!(
        shown(&relay, "peer", fields),
        json!([{"wrong_source": 2}, "127.0.0.2:11"])
    );

    // The address that the hop has left is a stranger's.
    relay.update_peer(json!({"media": "127.0.0.3:5000"}));
    assert_eq!(relay.talk(), Err(WrongSource));
    assert_eq!(
        shown(&relay, "peer", ["drops"]),
        json!([{"wrong_source": 2}])
    );
}

#[test]
fn a_seventh_reason_displaces_the_one_seen_longest_ago() {
    let mut relay = Relay::new();
    let good = relay.handset.seal(MessageType::Request, &[]);
    let ours = only(relay.notify()).bytes;
    let (junk, large) = (vec![0], vec![0x80; 5000]);
    // In the MKI, in the tag, and the E flag.
    let [unknown, forged, clear] = [1, 20, 8].map(|from_end| {
        let mut packet = good.clone();
        packet[good.len() - from_end] ^= 0x80;
        packet
    });
    for packet in [
        &junk, &large, &unknown, &forged, &clear, &ours, &junk, &good, &good,
    ] {
        let _ = relay.handset.send_rtcp(&mut relay.rig, packet);
    }
    let hop = shown(&relay, "peer", ["drops", "packets"]);
    assert_eq!(
        hop[0],
        json!({"malformed": 2, "unknown_key": 1, "auth_failed": 1, "unencrypted": 1, "reflected": 1, "replayed": 1})
    );
    assert_eq!(hop[1]["dropped"], 8);
}
