//! A non-blocking UDP socket with the options that a media relay needs.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use libc::c_int;
use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::{Domain, SockAddr, Type};

use super::source::PreferredSources;

/// The place of the drop counter in what `SO_MEMINFO` returns (`linux/sock_diag.h`).
const MEMINFO_DROPS: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SocketOptions {
    /// DSCP in the upper six bits.
    pub traffic_class: u8,
    /// Asked of the kernel for each direction.
    pub buffer_bytes: u32,
    /// Whether runs of datagrams to one address go to the kernel as one (UDP GSO).
    pub segmentation: bool,
    /// Whether runs from one address may come from the kernel as one (UDP GRO).
    pub coalescing: bool,
}

#[derive(Debug)]
pub struct Socket {
    inner: socket2::Socket,
    local: SocketAddr,
    pub(super) segmentation: AtomicBool,
    pub(super) sources: Option<PreferredSources>,
}

impl Socket {
    /// The IPv6 wildcard serves both families.
    pub fn bind(address: SocketAddr, options: &SocketOptions) -> io::Result<Self> {
        let inner = socket2::Socket::new(
            Domain::for_address(address),
            Type::DGRAM.nonblocking(),
            None,
        )?;
        if address.is_ipv6() {
            inner.set_only_v6(false)?;
        }
        inner.bind(&address.into())?;
        let local = inner.local_addr()?.as_socket().unwrap_or(address);
        let socket = Self {
            inner,
            local,
            segmentation: false.into(),
            sources: None,
        };
        socket.set_option(libc::SO_TIMESTAMPNS, 1)?;
        socket.configure(options)?;
        Ok(socket)
    }

    /// Has a socket on a wildcard address send from these addresses, where the host has them.
    pub fn prefer_sources(&mut self, addresses: &[IpAddr]) {
        self.sources = Some(PreferredSources::new(addresses));
    }

    pub fn configure(&self, options: &SocketOptions) -> io::Result<()> {
        self.segmentation.store(options.segmentation, Relaxed);
        // A kernel without it hands over single datagrams.
        let _ = self.set_raw(
            libc::SOL_UDP,
            libc::UDP_GRO,
            &c_int::from(options.coalescing),
        );
        // An IPv6 socket marks packets to v4-mapped addresses by the IPv4 option.
        self.inner.set_tos_v4(options.traffic_class.into())?;
        if self.local.is_ipv6() {
            self.inner.set_tclass_v6(options.traffic_class.into())?;
        }
        let bytes = c_int::try_from(options.buffer_bytes).unwrap_or(c_int::MAX);
        for (forced, capped) in [
            (libc::SO_RCVBUFFORCE, libc::SO_RCVBUF),
            (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF),
        ] {
            // Without CAP_NET_ADMIN the kernel's own limit applies.
            self.set_option(forced, bytes)
                .or_else(|_| self.set_option(capped, bytes))?;
        }
        Ok(())
    }

    /// Sets how multicast leaves. With no interface named, the bound address or the routes decide.
    pub fn configure_multicast(&self, ttl: u8, interface: Option<&str>) -> io::Result<()> {
        self.inner.set_multicast_ttl_v4(ttl.into())?;
        if self.local.is_ipv6() {
            self.inner.set_multicast_hops_v6(ttl.into())?;
        }
        let Some(name) = interface else { return Ok(()) };
        let index = rustix::net::netdevice::name_to_index(self, name)?;
        if self.local.is_ipv6() {
            self.inner.set_multicast_if_v6(index)?;
        }
        let any = libc::in_addr { s_addr: 0 };
        let request = libc::ip_mreqn {
            imr_multiaddr: any,
            imr_address: any,
            imr_ifindex: index as c_int,
        };
        self.set_raw(libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &request)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// The receive and send buffers that the kernel granted, without its allowance for overhead.
    pub fn granted_buffers(&self) -> io::Result<(usize, usize)> {
        Ok((
            self.inner.recv_buffer_size()? / 2,
            self.inner.send_buffer_size()? / 2,
        ))
    }

    /// Datagrams that the kernel has dropped for want of buffer space. Wraps at 2^32.
    pub fn kernel_drops(&self) -> io::Result<u32> {
        let mut info = [0_u32; MEMINFO_DROPS + 1];
        let mut len = size_of_val(&info) as libc::socklen_t;
        // SAFETY: `info` is writable for the `len` bytes that the kernel is allowed to fill.
        let result = unsafe {
            libc::getsockopt(
                self.inner.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_MEMINFO,
                info.as_mut_ptr().cast(),
                &mut len,
            )
        };
        if result == 0 {
            Ok(info[MEMINFO_DROPS])
        } else {
            Err(io::Error::last_os_error())
        }
    }

    /// `to` in this socket's address family.
    pub(super) fn destination(&self, to: SocketAddr) -> SockAddr {
        match to.ip() {
            IpAddr::V4(ip) if self.local.is_ipv6() => {
                SocketAddr::from((ip.to_ipv6_mapped(), to.port())).into()
            }
            _ => to.into(),
        }
    }

    fn set_option(&self, name: c_int, value: c_int) -> io::Result<()> {
        self.set_raw(libc::SOL_SOCKET, name, &value)
    }

    fn set_raw<T>(&self, level: c_int, name: c_int, value: &T) -> io::Result<()> {
        let len = size_of::<T>() as libc::socklen_t;
        // SAFETY: the kernel only reads `len` bytes at `value`, which is a live reference of that size.
        let result = unsafe {
            libc::setsockopt(
                self.inner.as_raw_fd(),
                level,
                name,
                std::ptr::from_ref(value).cast(),
                len,
            )
        };
        if result == 0 {
            Ok(())
        } else {
            Err(io::Error::last_os_error())
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

/// An address as the kernel reports a source: v4-mapped as IPv4, and with a zone only if link-local.
pub(crate) fn canonical(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(ip) if ip.is_unicast_link_local() || ip.is_multicast() => address,
        ip @ IpAddr::V6(_) => SocketAddr::new(ip, address.port()),
    }
}

/// Every port is a descriptor, and the usual soft limit of 1024 is far below the hard one.
pub fn raise_descriptor_limit() -> io::Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    Ok(setrlimit(Resource::Nofile, limit)?)
}
