//! Sockets: address families, marking, ports and buffers.

use std::net::{IpAddr, UdpSocket};

use mcx_gateway::internal::{client::Client, lab::LocalGateway};
use rustix::process::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn both_families_are_relayed() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this host has no IPv6 loopback");
    }
    let gateway = LocalGateway::start("network.bind = [\"127.0.0.1\", \"::1\"]").unwrap();
    for (name, ip) in [("four", "127.0.0.1"), ("six", "::1")] {
        let mut call = LiveCall::on(&gateway.client, name, ip.parse().unwrap(), json!({}));
        assert_eq!(
            call.handset.media.gateway.ip(),
            ip.parse::<IpAddr>().unwrap()
        );
        drop((call.talk(), call.request(), call.notify()));
    }
}

#[test]
fn an_address_that_the_host_lacks_fails_the_start_by_name() {
    let said = Process::new("network.bind = \"192.0.2.1\"").refusal_to_start();
    assert!(
        said.contains("network.bind: this host cannot bind 192.0.2.1"),
        "{said}"
    );
}

#[test]
fn ten_thousand_calls_leave_no_port_descriptor_or_series_behind() {
    let (process, api) = Process::start("network.ports = \"20000-20999\"");
    let _occupied: Vec<_> = (20_001..20_999)
        .step_by(7)
        .map(|port| UdpSocket::bind((process.ip, port)).unwrap())
        .collect();
    let udp_sockets = || {
        let table = std::fs::read_to_string("/proc/net/udp").unwrap();
        table
            .matches(&format!(
                " {:08X}:",
                u32::from_ne_bytes(process.ip.octets())
            ))
            .count()
    };
    let cycle = |api: &Client, name: usize| {
        let path = format!("/v1/calls/{name}");
        api.put(&path, &json!({"role": "controlling", "legs": {"a": {"peer": {"media": at(9), "floor": at(10), "clear": true}}}})).unwrap();
        api.delete(&path).unwrap();
    };
    (0..10).for_each(|name| cycle(&api, name));
    let (before, sockets) = (api.metrics().unwrap(), udp_sockets());
    let crowd = Client::with_token(api.url(), TOKEN).unwrap();
    std::thread::scope(|scope| {
        for thread in 0..50 {
            let (cycle, crowd) = (&cycle, &crowd);
            scope.spawn(move || (0..200).for_each(|number| cycle(crowd, thread * 200 + number)));
        }
    });
    drop(crowd);
    let after = api.metrics().unwrap();
    assert!(before.keys().eq(after.keys()));
    assert_eq!(
        (after["mcx_ports_free"], after["mcx_ports_open"]),
        (1000.0, 0.0)
    );
    eventually("the descriptors are back", || {
        udp_sockets() == sockets
            && metric(&api, "process_open_fds") <= before["process_open_fds"] as u64
    });
}

#[test]
fn what_a_small_buffer_drops_is_exported() {
    let (process, api) = Process::start("network.socket_buffer_bytes = 8192");
    let mut call = LiveCall::new(&api, "fire");
    assert_eq!(metric(&api, "mcx_socket_receive_buffer_bytes"), 8192);
    process.signal(Signal::STOP);
    (0..2000).for_each(|_| call.handset.media.send(&[0x80; 100]).unwrap());
    process.signal(Signal::CONT);
    call.request();
    eventually("all are accounted for", || {
        metric(&api, "mcx_packets_received_total{stream=\"media\"}")
            + metric(&api, "mcx_kernel_drops_total")
            == 2000
    });
    let dropped = metric(&api, "mcx_kernel_drops_total");
    api.delete(&call.path).unwrap();
    assert!(dropped > 0 && metric(&api, "mcx_kernel_drops_total") == dropped);
}

#[test]
fn a_joined_run_is_relayed_as_its_packets_and_counted_so() {
    let (_process, api) = Process::start("network.segmentation_offload = true");
    let (status, report, said) = run(&[
        "load",
        "--url",
        api.url(),
        "--token",
        TOKEN,
        "--json",
        "--direction",
        "downlink",
        "--calls",
        "20",
        "--rate",
        "4000",
        "--duration",
        "0.1",
        "--max-loss",
        "0",
    ]);
    assert_eq!(status, 0, "{report}{said}");
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!(
        report["voice"]["received"],
        metric(&api, "mcx_packets_received_total{stream=\"media\"}")
    );
}
