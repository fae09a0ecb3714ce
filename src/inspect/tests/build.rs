//! Builds frames with another encoder than the one under test, and captures octet by octet.

use etherparse::PacketBuilder;

pub(super) const ETHERNET: u32 = 1;
pub(super) const RAW: u32 = 101;
/// 2023-11-14T22:13:20Z.
const SECONDS: u32 = 1_700_000_000;

pub(super) fn ipv4(payload: &[u8]) -> Vec<u8> {
    let builder = PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).udp(5002, 20001);
    let mut packet = Vec::new();
    builder.write(&mut packet, payload).unwrap();
    packet
}

pub(super) fn ipv6(payload: &[u8]) -> Vec<u8> {
    let host = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let builder = PacketBuilder::ipv6(host(1), host(2), 64).udp(5002, 20001);
    let mut packet = Vec::new();
    builder.write(&mut packet, payload).unwrap();
    packet
}

/// Hop-by-hop options, then a segment routing header with the destination still to come.
pub(super) fn ipv6_with_extensions(payload: &[u8]) -> Vec<u8> {
    let mut packet = ipv6(payload);
    let options = [43, 0, 1, 4, 0, 0, 0, 0];
    let extensions = [&options, &[17, 2, 4, 1, 0, 0, 0, 0], &packet[24..40]].concat();
    let len = (packet.len() - 40 + extensions.len()) as u16;
    packet[4..6].copy_from_slice(&len.to_be_bytes());
    packet[6] = 0;
    packet[39] = 0x99;
    packet.splice(40..40, extensions);
    packet
}

/// Raw IPv4 packets with these UDP payloads.
pub(super) fn capture_of(payloads: &[Vec<u8>]) -> Vec<u8> {
    let frames: Vec<_> = payloads.iter().map(|payload| ipv4(payload)).collect();
    pcap(u32::to_le_bytes, RAW, &frames)
}

pub(super) type Order = fn(u32) -> [u8; 4];

/// Two 16-bit numbers as one word.
fn halves(order: Order, first: u32, second: u32) -> u32 {
    if order(1)[0] == 1 {
        second << 16 | first
    } else {
        first << 16 | second
    }
}

pub(super) fn pcap(order: Order, link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let header = [0xa1b2_c3d4, halves(order, 2, 4), 0, 0, 65_535, link];
    let mut file = header.map(order).concat();
    for frame in frames {
        let len = frame.len() as u32;
        file.extend([SECONDS, 250_000, len, len].map(order).concat());
        file.extend(frame);
    }
    file
}

pub(super) fn pcapng(order: Order, link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let section = [0x1a2b_3c4d, halves(order, 1, 0), u32::MAX, u32::MAX];
    let mut file = block(order, 0x0a0d_0d0a, &section, &[]);
    file.extend(block(order, 1, &[halves(order, link, 0), 0], &[]));
    let micros = u64::from(SECONDS) * 1_000_000 + 250_000;
    for frame in frames {
        let len = frame.len() as u32;
        let words = [0, (micros >> 32) as u32, micros as u32, len, len];
        file.extend(block(order, 6, &words, frame));
    }
    file
}

pub(super) fn block(order: Order, kind: u32, words: &[u32], data: &[u8]) -> Vec<u8> {
    let mut body: Vec<u8> = words.iter().copied().flat_map(order).collect();
    body.extend(data);
    body.resize(body.len().next_multiple_of(4), 0);
    let len = order(body.len() as u32 + 12);
    [&order(kind)[..], &len, &body, &len].concat()
}
