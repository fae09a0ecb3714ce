//! Route netlink sockets, and the framing of their messages (`netlink(7)`).

use std::{
    io,
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::Duration,
};

use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink::SocketAddrNetlink,
    sockopt,
};

const HEADER_LEN: usize = 16;
/// The most that the kernel puts into one datagram of a dump.
const BUFFER_LEN: usize = 32_768;
/// The kernel answers at once, so this only keeps a fault from stopping the thread for ever.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// The bits of an attribute's type that are not flags.
const TYPE_MASK: u16 = 0x3fff;

/// A message without its netlink header.
#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub kind: u16,
    sequence: u32,
    pub body: &'a [u8],
}

/// A request that is being built.
pub(super) struct Request {
    kind: u16,
    flags: libc::c_int,
    body: Vec<u8>,
}

impl Request {
    /// Asks for one object, or makes one change. `header` is the fixed part of the body.
    pub(super) fn single(kind: u16, header: &[u8]) -> Self {
        Self {
            kind,
            flags: libc::NLM_F_REQUEST | libc::NLM_F_ACK,
            body: header.to_vec(),
        }
    }

    /// Asks for all objects of a kind.
    pub(super) fn dump(kind: u16, header: &[u8]) -> Self {
        Self {
            flags: libc::NLM_F_REQUEST | libc::NLM_F_DUMP,
            ..Self::single(kind, header)
        }
    }

    pub(super) fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.body.extend(attribute(kind, value));
        self
    }

    pub(super) fn with_address(self, kind: u16, address: IpAddr) -> Self {
        match address {
            IpAddr::V4(ip) => self.with(kind, &ip.octets()),
            IpAddr::V6(ip) => self.with(kind, &ip.octets()),
        }
    }
}

/// An attribute with its header and padding.
pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len() as u16;
    let mut bytes = [&len.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// A route netlink socket.
pub(super) struct Netlink {
    socket: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    /// `groups` has a bit for each kind of change that the socket is to hear of.
    pub(super) fn open(groups: u32) -> io::Result<Self> {
        let family = AddressFamily::NETLINK;
        let socket = rustix::net::socket_with(family, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        rustix::net::bind(&socket, &SocketAddrNetlink::new(0, groups))?;
        sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(REPLY_TIMEOUT))?;
        Ok(Self {
            socket,
            sequence: 0,
            buffer: vec![0; BUFFER_LEN],
        })
    }

    /// Sends a request, and gives `read` the body of each message of the reply.
    pub(super) fn ask(&mut self, request: &Request, mut read: impl FnMut(&[u8])) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let len = (HEADER_LEN + request.body.len()) as u32;
        let parts: [&[u8]; 6] = [
            &len.to_ne_bytes(),
            &request.kind.to_ne_bytes(),
            &(request.flags as u16).to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            &[0; 4],
            &request.body,
        ];
        rustix::net::send(&self.socket, &parts.concat(), SendFlags::empty())?;
        let sequence = self.sequence;
        loop {
            let replies = self.receive(RecvFlags::empty())?;
            for message in replies.filter(|message| message.sequence == sequence) {
                if ![libc::NLMSG_ERROR, libc::NLMSG_DONE].contains(&message.kind.into()) {
                    read(message.body);
                    continue;
                }
                return match u32_at(message.body, 0).unwrap_or(0) as i32 {
                    0 => Ok(()),
                    code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                };
            }
        }
    }

    /// The messages of the next datagram.
    pub(super) fn receive(
        &mut self,
        flags: RecvFlags,
    ) -> io::Result<impl Iterator<Item = Message<'_>>> {
        let (len, _) = rustix::io::retry_on_intr(|| {
            rustix::net::recv(&self.socket, &mut self.buffer[..], flags)
        })?;
        let mut rest = &self.buffer[..len];
        Ok(std::iter::from_fn(move || {
            let len = u32_at(rest, 0)? as usize;
            let message = Message {
                kind: u16_at(rest, 4)?,
                sequence: u32_at(rest, 8)?,
                body: rest.get(HEADER_LEN..len)?,
            };
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            Some(message)
        }))
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A list of attributes.
#[derive(Clone, Copy)]
pub(super) struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub(super) fn get(self, kind: u16) -> Option<&'a [u8]> {
        let mut rest = self.0;
        loop {
            let len = usize::from(u16_at(rest, 0)?);
            let value = rest.get(4..len)?;
            if u16_at(rest, 2)? & TYPE_MASK == kind {
                return Some(value);
            }
            rest = rest.get(len.next_multiple_of(4)..)?;
        }
    }

    pub(super) fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    pub(super) fn number(self, kind: u16) -> Option<u32> {
        u32_at(self.get(kind)?, 0)
    }

    pub(super) fn address(self, kind: u16) -> Option<IpAddr> {
        address_from(self.get(kind)?)
    }

    /// A string, without the zero at its end.
    pub(super) fn text(self, kind: u16) -> Option<&'a [u8]> {
        self.get(kind)?.strip_suffix(&[0])
    }
}

pub(super) fn address_from(octets: &[u8]) -> Option<IpAddr> {
    match octets.len() {
        4 => <[u8; 4]>::try_from(octets).ok().map(IpAddr::from),
        _ => <[u8; 16]>::try_from(octets).ok().map(IpAddr::from),
    }
}

pub(super) fn family_of(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(_) => libc::AF_INET as u8,
        IpAddr::V6(_) => libc::AF_INET6 as u8,
    }
}

pub(super) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}
