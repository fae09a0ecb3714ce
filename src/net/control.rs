//! The control messages that go with a datagram to the kernel (`cmsg(3)`).

use std::net::IpAddr;

use libc::c_int;

/// A header and its value, padded as `CMSG_SPACE` pads them.
#[repr(C)]
#[derive(Clone, Copy)]
struct Message<T> {
    header: libc::cmsghdr,
    value: T,
}

impl<T> Message<T> {
    fn new(level: c_int, kind: c_int, value: T) -> Self {
        // SAFETY: the header holds only integers, for which zero is valid.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<T>()) as _;
        header.cmsg_level = level;
        header.cmsg_type = kind;
        Self { header, value }
    }
}

/// A source address and then a segment size, so that either or both can be passed.
#[repr(C)]
pub(super) struct Both<T> {
    source: Message<T>,
    segment_size: Message<u16>,
}

pub(super) enum Controls {
    None,
    Ipv4(Both<libc::in_pktinfo>, Parts),
    Ipv6(Both<libc::in6_pktinfo>, Parts),
}

#[derive(Clone, Copy)]
pub(super) struct Parts {
    source: bool,
    segment_size: bool,
}

impl Controls {
    /// `segment_size` has the kernel cut one buffer into datagrams of that size. An IPv6 socket
    /// takes the IPv4 message for a v4-mapped destination.
    #[inline]
    pub(super) fn new(source: Option<IpAddr>, segment_size: Option<u16>) -> Self {
        let parts = Parts {
            source: source.is_some(),
            segment_size: segment_size.is_some(),
        };
        if !parts.source && !parts.segment_size {
            return Self::None;
        }
        let segment_size = segment_size.unwrap_or_default();
        let segment_size = Message::new(libc::SOL_UDP, libc::UDP_SEGMENT, segment_size);
        let octets = match source {
            Some(IpAddr::V6(ip)) => {
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr {
                        s6_addr: ip.octets(),
                    },
                    ipi6_ifindex: 0,
                };
                let source = Message::new(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info);
                return Self::Ipv6(
                    Both {
                        source,
                        segment_size,
                    },
                    parts,
                );
            }
            Some(IpAddr::V4(ip)) => ip.octets(),
            None => [0; 4],
        };
        let info = libc::in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: libc::in_addr {
                s_addr: u32::from_ne_bytes(octets),
            },
            ipi_addr: libc::in_addr { s_addr: 0 },
        };
        let source = Message::new(libc::IPPROTO_IP, libc::IP_PKTINFO, info);
        Self::Ipv4(
            Both {
                source,
                segment_size,
            },
            parts,
        )
    }

    /// Points `header` at these messages, which must then stay where they are until it is sent.
    #[inline]
    pub(super) fn attach(&self, header: &mut libc::msghdr) {
        match self {
            Self::None => {}
            Self::Ipv4(both, parts) => both.attach(*parts, header),
            Self::Ipv6(both, parts) => both.attach(*parts, header),
        }
    }
}

impl<T> Both<T> {
    fn attach(&self, parts: Parts, header: &mut libc::msghdr) {
        let source_len = size_of_val(&self.source);
        let start = if parts.source { 0 } else { source_len };
        let end = if parts.segment_size {
            size_of_val(self)
        } else {
            source_len
        };
        let base = std::ptr::from_ref(self).cast_mut();
        header.msg_control = base.wrapping_byte_add(start).cast();
        header.msg_controllen = (end - start) as _;
    }
}
