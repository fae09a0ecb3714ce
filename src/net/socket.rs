//! A non-blocking UDP socket with the options that a media relay needs.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU8, AtomicU32, Ordering::Relaxed},
    },
};

use libc::c_int;
use rustix::io::Errno;
use socket2::{Domain, SockAddr, Type};

use super::source::PreferredSources;

/// The place of the drop counter in what `SO_MEMINFO` returns (`linux/sock_diag.h`).
const MEMINFO_DROPS: usize = 8;
/// Groups that are set aside for documentation (RFC 6676). They are neither joined nor sent to.
const UNUSED_GROUP_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(233, 252, 0, 254));
const UNUSED_GROUP_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0xdb8, 0, 0xfe));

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
    traffic_class: AtomicU8,
    pub(super) segmentation: AtomicBool,
    pub(super) sources: Option<PreferredSources>,
    multicast_device: OnceLock<MulticastDevice>,
    /// Counts the changes of options, so that a copy of them can tell that it is stale.
    revision: AtomicU32,
}

/// The device that multicast leaves by. Its index changes if it is deleted and made again.
#[derive(Debug)]
struct MulticastDevice {
    name: String,
    index: AtomicU32,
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
            traffic_class: 0.into(),
            segmentation: false.into(),
            sources: None,
            multicast_device: OnceLock::new(),
            revision: 0.into(),
        };
        set_option(&socket.inner, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, &1)?;
        socket.configure(options)?;
        Ok(socket)
    }

    /// Has a socket on a wildcard address send from these addresses, where the host has them.
    pub fn prefer_sources(&mut self, addresses: &[IpAddr]) {
        self.sources = Some(PreferredSources::new(addresses));
    }

    pub fn configure(&self, options: &SocketOptions) -> io::Result<()> {
        self.traffic_class.store(options.traffic_class, Relaxed);
        self.segmentation.store(options.segmentation, Relaxed);
        // A kernel without it hands over single datagrams.
        let _ = set_option(
            &self.inner,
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
        set_buffer(&self.inner, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, bytes)?;
        set_buffer(&self.inner, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, bytes)?;
        self.revision.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Sets how multicast leaves. With no interface named, the bound address or the routes decide.
    /// The first name that a socket is given stays.
    pub fn configure_multicast(&self, ttl: u8, interface: Option<&str>) -> io::Result<()> {
        self.inner.set_multicast_ttl_v4(ttl.into())?;
        if self.local.is_ipv6() {
            self.inner.set_multicast_hops_v6(ttl.into())?;
        }
        self.revision.fetch_add(1, Relaxed);
        if let Some(name) = interface {
            self.multicast_device.get_or_init(|| MulticastDevice {
                name: name.to_owned(),
                index: 0.into(),
            });
        }
        self.follow_multicast_device().map(drop)
    }

    /// Looks the multicast device up by its name again. True if its index has changed.
    pub(super) fn follow_multicast_device(&self) -> io::Result<bool> {
        let Some(device) = self.multicast_device.get() else {
            return Ok(false);
        };
        let index = rustix::net::netdevice::name_to_index(self, &device.name)?;
        if index == device.index.load(Relaxed) {
            return Ok(false);
        }
        set_multicast_device(&self.inner, self.local.is_ipv6(), index)?;
        device.index.store(index, Relaxed);
        self.revision.fetch_add(1, Relaxed);
        Ok(true)
    }

    pub(super) fn traffic_class(&self) -> u8 {
        self.traffic_class.load(Relaxed)
    }

    pub(super) fn revision(&self) -> u32 {
        self.revision.load(Relaxed)
    }

    /// Opens a socket that has this one's port and options, but a send buffer of its own.
    ///
    /// It is bound to a multicast address. Linux then takes only the port for what it sends, and
    /// gives it none of this socket's packets or ICMP errors, not even for a moment.
    pub(super) fn open_overflow(&self, is_ipv6: bool) -> io::Result<socket2::Socket> {
        let is_wildcard = self.local.ip().is_unspecified();
        let is_dual_stack = is_wildcard && self.local.is_ipv6();
        if is_ipv6 != self.local.is_ipv6() && !is_dual_stack {
            return Err(Errno::AFNOSUPPORT.into());
        }
        let group = if is_ipv6 {
            UNUSED_GROUP_V6
        } else {
            UNUSED_GROUP_V4
        };
        let address = SocketAddr::new(group, self.local.port());
        let domain = Domain::for_address(address);
        let overflow = socket2::Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
        self.copy_options(&overflow, is_ipv6)?;
        // Another gateway on this host may have the same port on another address.
        overflow.set_reuse_address(true)?;
        if is_wildcard {
            // A wildcard covers the group too. The port is shared only for the length of the bind.
            overflow.set_reuse_port(true)?;
            self.inner.set_reuse_port(true)?;
            let bound = overflow.bind(&address.into());
            self.inner.set_reuse_port(false)?;
            bound?;
            overflow.set_reuse_port(false)?;
        } else {
            overflow.bind(&address.into())?;
        }
        Ok(overflow)
    }

    fn copy_options(&self, to: &socket2::Socket, is_ipv6: bool) -> io::Result<()> {
        // With RECVERR, a send fails if a full queue drops the packet. A socket that receives cannot
        // have it, since any far end's ICMP errors would then fill its receive buffer.
        if is_ipv6 {
            to.set_tclass_v6(self.inner.tclass_v6()?)?;
            to.set_multicast_hops_v6(self.inner.multicast_hops_v6()?)?;
            set_option(to, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, &1)?;
        } else {
            to.set_tos_v4(self.inner.tos_v4()?)?;
            to.set_multicast_ttl_v4(self.inner.multicast_ttl_v4()?)?;
            set_option(to, libc::IPPROTO_IP, libc::IP_RECVERR, &1)?;
        }
        if let Some(device) = self.multicast_device.get() {
            set_multicast_device(to, is_ipv6, device.index.load(Relaxed))?;
        }
        let bytes = c_int::try_from(self.inner.send_buffer_size()? / 2).unwrap_or(c_int::MAX);
        set_buffer(to, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, bytes)?;
        // Nothing reads it.
        to.set_recv_buffer_size(0)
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

fn set_multicast_device(socket: &socket2::Socket, is_ipv6: bool, index: u32) -> io::Result<()> {
    if is_ipv6 {
        socket.set_multicast_if_v6(index)?;
    }
    let any = libc::in_addr { s_addr: 0 };
    let request = libc::ip_mreqn {
        imr_multiaddr: any,
        imr_address: any,
        imr_ifindex: index as c_int,
    };
    set_option(socket, libc::IPPROTO_IP, libc::IP_MULTICAST_IF, &request)
}

/// Without CAP_NET_ADMIN the `forced` option is refused, and the kernel's own limit applies.
pub(super) fn set_buffer(
    socket: &socket2::Socket,
    forced: c_int,
    capped: c_int,
    bytes: c_int,
) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, forced, &bytes)
        .or_else(|_| set_option(socket, libc::SOL_SOCKET, capped, &bytes))
}

pub(super) fn set_option<T>(
    socket: &socket2::Socket,
    level: c_int,
    name: c_int,
    value: &T,
) -> io::Result<()> {
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel only reads `len` bytes at `value`, which is a live reference of that size.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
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
