//! How long a group of 1,000 waits for Floor Granted and for its last Floor Taken, by the kernel's
//! stamps on loopback, beside a bare `sendmmsg` of as many datagrams to the same sockets.

use std::{thread, time::Duration};

use mcx_gateway::internal::{
    floor::mcpt::MessageType,
    keys::Purpose,
    lab::{ControlEnd, LocalGateway, NamedKey, floor_message},
    net::{self, RecvBatch, SendBatch, Socket, SocketOptions},
};
use serde_json::{Map, json};

const MEMBERS: usize = 1000;
const ROUNDS: usize = 200;
/// Nobody reads meanwhile, so the gateway has the machine to itself.
const QUIET: Duration = Duration::from_millis(30);

fn main() {
    net::raise_descriptor_limit().unwrap();
    let gateway = LocalGateway::start("network.workers = 1").unwrap();
    let bind = || {
        Socket::bind(
            ([127, 0, 0, 1], 0).into(),
            &SocketOptions {
                traffic_class: 0,
                buffer_bytes: 1 << 20,
                segmentation: false,
                coalescing: false,
            },
        )
        .unwrap()
    };
    let members: Vec<_> = (0..MEMBERS)
        .map(|number| (bind(), NamedKey::generate(number.to_string(), Purpose::Csk)))
        .collect();
    let leg = |(socket, key): &(Socket, NamedKey)| {
        gateway.client.put(&key.path(), &key.document()).unwrap();
        let peer = json!({"media": "127.0.0.1:9", "floor": socket.local(), "floor_key": key.name});
        (
            key.name.clone(),
            json!({"user": format!("sip:{}@example.org", key.name), "peer": peer}),
        )
    };
    let legs: Map<_, _> = members.iter().map(leg).collect();
    let call = gateway
        .client
        .put(
            "/v1/calls/crowd",
            &json!({"role": "controlling", "group": "g", "floor": {"c7": 1}, "legs": legs}),
        )
        .unwrap();

    let (mut inbox, mut outbox, bare) = (
        RecvBatch::default(),
        SendBatch::<usize, ()>::default(),
        bind(),
    );
    let mut arrivals = |start: Duration| -> Vec<Duration> {
        thread::sleep(QUIET);
        let mut stamp = |socket| {
            inbox
                .receive(socket)
                .ok()
                .and_then(|_| inbox.iter().last()?.arrived)
                .expect("every member gets a message")
        };
        members
            .iter()
            .map(|(socket, _)| stamp(socket).saturating_sub(start))
            .collect()
    };
    let mut times: [Vec<Duration>; 3] = Default::default();
    let mut grants_first = 0;
    for talker in (0..MEMBERS).step_by(MEMBERS / ROUNDS) {
        let (socket, key) = &members[talker];
        let to = call["legs"][&key.name]["peer"]["local"]["floor"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        let mut control = ControlEnd::new(&key.key);
        let [granted, _] = [MessageType::Request, MessageType::Release].map(|kind| {
            outbox.push(
                0,
                to,
                (),
                &[&control.seal(&floor_message(kind, &[])).unwrap()],
            );
            let start = net::now().wall;
            outbox.flush(|_| Some(socket), |(), sent| assert!(sent));
            arrivals(start)
        });
        grants_first += usize::from(granted.iter().min() == Some(&granted[talker]));
        let start = net::now().wall;
        members
            .iter()
            .for_each(|(member, _)| outbox.push(0, member.local(), (), &[&[0; 84]]));
        outbox.flush(|_| Some(&bare), |(), sent| assert!(sent));
        let samples = [
            granted[talker],
            granted.into_iter().max().unwrap(),
            arrivals(start).into_iter().max().unwrap(),
        ];
        times
            .iter_mut()
            .zip(samples)
            .for_each(|(times, sample)| times.push(sample));
    }
    println!("{MEMBERS} members; the grant left first in {grants_first} of {ROUNDS} rounds");
    times.iter_mut().for_each(|times| times.sort());
    for (name, times) in [
        "request to Floor Granted",
        "request to the last Floor Taken",
        "bare sendmmsg to all",
    ]
    .iter()
    .zip(&times)
    {
        println!(
            "{name:<34} median {:>9.1?}   p99 {:>9.1?}",
            times[ROUNDS / 2],
            times[ROUNDS * 99 / 100 - 1]
        );
    }
    println!(
        "last Floor Taken / bare sendmmsg: {:.2}",
        times[1][ROUNDS / 2].div_duration_f64(times[2][ROUNDS / 2])
    );
}
