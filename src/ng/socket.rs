//! A UDP socket whose replies leave from the address that the request was sent to.
//!
//! The proxies connect their sockets, and so drop a reply from any other address. On a wildcard, the
//! kernel would choose by its routes.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::SocketAddr,
    os::fd::AsRawFd,
};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use tokio::{io::Interest, net::UdpSocket};

/// Room for a burst of about a thousand offers.
const RECEIVE_BUFFER_BYTES: usize = 2 << 20;

pub(super) struct Socket(UdpSocket);

/// The two ends of a request.
#[derive(Clone, Copy)]
pub(super) struct Ends {
    pub source: SocketAddr,
    destination: Option<PacketInfo>,
}

#[derive(Clone, Copy)]
enum PacketInfo {
    V4(libc::in_pktinfo),
    V6(libc::in6_pktinfo),
}

impl Socket {
    pub(super) async fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address).await?;
        let descriptor = socket.as_raw_fd();
        setsockopt(descriptor, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES)?;
        match address {
            SocketAddr::V4(_) => setsockopt(descriptor, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(descriptor, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self(socket))
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub(super) async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Ends)> {
        let receive = || {
            let mut control = nix::cmsg_space!(libc::in6_pktinfo);
            let mut parts = [IoSliceMut::new(buffer)];
            let descriptor = self.0.as_raw_fd();
            let flags = MsgFlags::empty();
            let message =
                recvmsg::<SockaddrStorage>(descriptor, &mut parts, Some(&mut control), flags)?;
            let source = message.address.as_ref().and_then(socket_address);
            let ends = Ends {
                source: source.ok_or(io::ErrorKind::InvalidData)?,
                destination: message.cmsgs().find_map(PacketInfo::for_reply),
            };
            Ok((message.bytes, ends))
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    /// Does not wait. If the buffer is full, the proxy asks again.
    pub(super) fn reply(&self, ends: Ends, datagram: &[u8]) -> io::Result<()> {
        let control = ends.destination.as_ref().map(|info| match info {
            PacketInfo::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            PacketInfo::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        sendmsg(
            self.0.as_raw_fd(),
            &[IoSlice::new(datagram)],
            control.as_slice(),
            MsgFlags::empty(),
            Some(&SockaddrStorage::from(ends.source)),
        )?;
        Ok(())
    }
}

impl PacketInfo {
    /// The reply's route is the kernel's to choose, so the device is left out.
    fn for_reply(message: ControlMessageOwned) -> Option<Self> {
        match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(Self::V4(libc::in_pktinfo {
                ipi_ifindex: 0,
                ..info
            })),
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(Self::V6(libc::in6_pktinfo {
                ipi6_ifindex: 0,
                ..info
            })),
            _ => None,
        }
    }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let ipv4 = address
        .as_sockaddr_in()
        .map(|&it| SocketAddr::V4(it.into()));
    ipv4.or_else(|| {
        address
            .as_sockaddr_in6()
            .map(|&it| SocketAddr::V6(it.into()))
    })
}
