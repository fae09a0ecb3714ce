//! The tunnels in which mobile operators capture: GTP-U (TS 29.281 5) and VXLAN (RFC 7348 5).

use pcap_file::DataLink;

const GTP_U_PORT: u16 = 2152;
/// IANA's, and the one that Linux had before it.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const HEADER_LEN: usize = 8;
/// The message type that carries a user's packet.
const G_PDU: u8 = 255;
/// The flags E, S and PN. With any of them, four more octets follow the header.
const GTP_OPTIONS: u8 = 0x07;
const GTP_EXTENSION: u8 = 0x04;
const VXLAN_HAS_ID: u8 = 0x08;

/// The header of a tunnel, at the start of a UDP payload.
#[derive(Clone, Copy)]
pub(super) enum Tunnel<'a> {
    GtpU(&'a [u8]),
    Vxlan(&'a [u8]),
}

impl<'a> Tunnel<'a> {
    /// The tunnel that a datagram to `port` belongs to, and the frame inside.
    pub(super) fn open(port: u16, payload: &'a [u8]) -> Option<(Self, &'a [u8])> {
        if port == GTP_U_PORT {
            let (header, frame) = payload.split_at_checked(gtp_header_len(payload)?)?;
            return Some((Self::GtpU(header), frame));
        }
        let (header, frame) = payload.split_at_checked(HEADER_LEN)?;
        // 0x88 is the same flag with Linux's group policy extension.
        let is_vxlan = VXLAN_PORTS.contains(&port)
            && matches!(header, [VXLAN_HAS_ID, ..] | [0x88, _, _, _, _, _, _, 0]);
        is_vxlan.then_some((Self::Vxlan(header), frame))
    }

    /// The link type of the frame inside.
    pub(super) fn link(self) -> DataLink {
        match self {
            Self::GtpU(_) => DataLink::RAW,
            Self::Vxlan(_) => DataLink::ETHERNET,
        }
    }

    /// The UDP payload that carries `frame` in this tunnel.
    pub(super) fn wrap(self, frame: &[u8]) -> Vec<u8> {
        let (Self::GtpU(header) | Self::Vxlan(header)) = self;
        let mut payload = [header, frame].concat();
        if matches!(self, Self::GtpU(_)) {
            let len = (payload.len() - HEADER_LEN) as u16;
            payload[2..4].copy_from_slice(&len.to_be_bytes());
        }
        payload
    }
}

/// With its extension headers, such as the PDU Session Container of 5G.
fn gtp_header_len(payload: &[u8]) -> Option<usize> {
    let &[flags @ 0x30..=0x3f, G_PDU, ..] = payload else {
        return None;
    };
    if flags & GTP_OPTIONS == 0 {
        return Some(HEADER_LEN);
    }
    let mut len = HEADER_LEN + 4;
    // The last octet so far gives the next extension's type, and its first its length in words.
    while flags & GTP_EXTENSION != 0 && *payload.get(len - 1)? != 0 {
        len += 4 * usize::from(*payload.get(len).filter(|&&words| words > 0)?);
    }
    Some(len)
}
