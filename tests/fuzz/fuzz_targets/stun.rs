//! STUN on a port that two ICE hops share: raw octets, and authentic checks with any attributes.
//!
//! Only an authentic check is answered or moves an address, and no two hops get the same address.
#![no_main]

use std::net::SocketAddr;

use libfuzzer_sys::arbitrary::{self, Arbitrary};
use mcx_gateway::internal::{
    control::spec::Local,
    lab::Rig,
    stun::{AttributeType, Class, Message, TransactionId, Writer},
};
use serde_json::json;

const LEGS: [&str; 2] = ["a", "b"];

#[derive(Arbitrary, Debug)]
enum Step<'a> {
    Raw(&'a [u8]),
    Check {
        is_second_leg: bool,
        is_to_floor: bool,
        source: u8,
        transaction: u8,
        priority: Option<u8>,
        nominates: bool,
        attributes: Vec<(u16, &'a [u8])>,
        /// A position, and the bits to flip there.
        damage: Option<(u8, u8)>,
    },
    Restart(u8),
}

fn at(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

fn put(rig: &mut Rig, ufrag: &str) -> [Local; 2] {
    let leg = |port| json!({"peer": {"media": at(port), "floor": at(port + 1), "clear": true, "ice": {"ufrag": ufrag}}});
    let call = json!({"role": "controlling", "floor_control": false, "legs": {"a": leg(5000), "b": leg(5002)}});
    let call = rig.put_call("fire", &call).unwrap();
    LEGS.map(|leg| *call.legs[leg].peer.local.clone().unwrap())
}

fn addresses(rig: &Rig) -> [[Option<SocketAddr>; 2]; 2] {
    let hops = LEGS.map(|leg| rig.pipeline.leg_status("fire", leg).unwrap().peer);
    hops.map(|hop| [hop.media, hop.floor])
}

fn read_all(octets: &[u8]) {
    let Ok(message) = Message::parse(octets) else {
        return;
    };
    let _ = (message.ufrags(), message.authenticate(b""));
    for attribute in message.attributes() {
        let _ = attribute.as_address(message.transaction);
        let _ = attribute.as_error();
    }
}

libfuzzer_sys::fuzz_target!(|steps: Vec<Step>| {
    let mut rig = Rig::default();
    let mut ufrag = "them".to_owned();
    let mut locals = put(&mut rig, &ufrag);
    for step in steps.into_iter().take(64) {
        let before = addresses(&rig);
        match step {
            Step::Raw(octets) => {
                read_all(octets);
                let sent = rig.receive(locals[0].media.get(), at(9000), octets);
                assert!(sent.is_empty() && addresses(&rig) == before);
            }
            Step::Check {
                is_second_leg,
                is_to_floor,
                source,
                transaction,
                priority,
                nominates,
                attributes,
                damage,
            } => {
                let local = &locals[usize::from(is_second_leg)];
                let ice = local.ice.as_ref().unwrap();
                let password = ice.pwd.expose().as_bytes();
                let username = format!("{}:{ufrag}", ice.ufrag.as_str());
                let mut writer = Writer::new(Class::Request, TransactionId([transaction; 12]))
                    .attribute(AttributeType::USERNAME, username.as_bytes());
                if let Some(priority) = priority {
                    writer = writer.attribute(AttributeType::PRIORITY, &[0, 0, 0, priority]);
                }
                if nominates {
                    writer = writer.attribute(AttributeType::USE_CANDIDATE, &[]);
                }
                for (kind, value) in attributes {
                    writer = writer.attribute(AttributeType(kind), value);
                }
                let Some(mut check) = writer.finish(password) else {
                    continue;
                };
                if let Some((position, bits)) = damage
                    && let Some(octet) = check.get_mut(usize::from(position))
                {
                    // The first bits tell STUN from RTP, which a hop's own address may send.
                    *octet ^= if position == 0 { bits & 0x3f } else { bits };
                }
                read_all(&check);
                let is_authentic =
                    Message::parse(&check).is_ok_and(|it| it.authenticate(password).is_some());
                let to = if is_to_floor {
                    local.floor
                } else {
                    local.media
                };
                let source = at(5000 + u16::from(source % 8));
                let sent = rig.receive(to.get(), source, &check);
                assert!(sent.len() <= usize::from(is_authentic));
                for response in sent {
                    assert!(response.to == source && response.bytes.len() <= check.len());
                    assert!(
                        Message::parse(&response.bytes)
                            .unwrap()
                            .authenticate(password)
                            .is_some()
                    );
                }
                let after = addresses(&rig);
                let other = usize::from(!is_second_leg);
                assert!(after[other] == before[other] && (is_authentic || after == before));
                assert!(after[0][0] != after[1][0] && after[0][1] != after[1][1]);
            }
            Step::Restart(number) => {
                ufrag = format!("them{number}");
                locals = put(&mut rig, &ufrag);
                assert_eq!(addresses(&rig), before);
            }
        }
    }
});
