//! The limit on open files, and the part of it that media ports leave to everything else.

use std::{io, os::fd::AsRawFd};

use rustix::{
    event::{EventfdFlags, eventfd},
    process::{Resource, getrlimit, setrlimit},
};

const MIN_RESERVE: u64 = 32;
const MAX_RESERVE: u64 = 4096;

/// The process's limit on open files.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DescriptorLimit(pub u64);

impl DescriptorLimit {
    /// The limit as it is now. It can be changed from outside while the gateway runs.
    pub(crate) fn current() -> Self {
        Self(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }

    /// How many descriptors are kept for API connections, files and overflow sockets.
    pub(crate) fn reserve(self) -> u64 {
        (self.0 / 8).clamp(MIN_RESERVE, MAX_RESERVE).min(self.0 / 2)
    }

    /// The most descriptors that can be media ports.
    pub(crate) fn for_ports(self) -> u64 {
        self.0 - self.reserve()
    }

    /// Whether one more port would leave the reserve whole.
    ///
    /// The kernel hands out the lowest free number, so the reserve is the highest numbers and
    /// nothing needs to be counted.
    pub(crate) fn allows_another_port(self) -> bool {
        eventfd(0, EventfdFlags::CLOEXEC)
            .is_ok_and(|next| (next.as_raw_fd() as u64) < self.for_ports())
    }
}

/// Every port is a descriptor, and the usual soft limit of 1024 is far below the hard one.
pub fn raise_descriptor_limit() -> io::Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    Ok(setrlimit(Resource::Nofile, limit)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reserve_is_an_eighth_within_bounds() {
        let reserves = [0, 40, 128, 1024, 65_536, u64::MAX].map(|it| DescriptorLimit(it).reserve());
        assert_eq!(reserves, [0, 20, 32, 128, 4096, 4096]);
    }
}
