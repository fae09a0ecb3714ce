//! What a worker tells the control plane. Making an event allocates nothing.

use std::{net::SocketAddr, time::Duration};

use super::{Channel, DropReason, Name, Port, Side, Unsent};
use crate::{
    floor::{mcmc::Subchannel, server, transmission},
    session,
};

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Call {
        call: Name,
        leg: Option<Name>,
        event: CallEvent,
    },
    /// A change to what a leg of an MCVideo call receives.
    Reception {
        call: Name,
        receiver: Name,
        sender: Option<Name>,
        event: transmission::ReceptionEvent,
    },
    /// Some key is running out of reserved SRTCP indexes.
    IndexLow,
    /// A sample of the packets that are refused for one reason.
    Refused {
        reason: DropReason,
        port: Port,
        source: SocketAddr,
    },
    /// A sample of the packets that cannot be sent for one cause, with their call and leg if known.
    Unsent {
        datagram: Unsent,
        owner: Option<(Name, Name)>,
    },
    /// A port's send buffer is full. `os_error` says why it got no overflow socket, if it did not.
    SendBufferFull { port: Port, os_error: Option<i32> },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CallEvent {
    /// `waited` is the time from the request's arrival to a grant.
    Floor {
        event: server::Event,
        /// Whom it is about behind a partner.
        member: Option<server::References>,
        waited: Option<Duration>,
    },
    Transmission(transmission::Event),
    Latched {
        side: Side,
        channel: Channel,
        address: SocketAddr,
    },
    /// As `Latched`, for an address of the hop's video stream.
    VideoLatched {
        side: Side,
        channel: Channel,
        address: SocketAddr,
    },
    /// An ICE check has nominated the address that the field `stream` stands for.
    Nominated {
        side: Side,
        stream: &'static str,
        address: SocketAddr,
    },
    /// An ICE check has nominated an address that another hop on the same port has.
    IceConflict {
        side: Side,
        stream: &'static str,
        address: SocketAddr,
    },
    Session(session::Event),
    /// The far end has used the hop's new key, so the former ones are no longer accepted.
    KeyAdopted {
        side: Side,
    },
    /// The hop's last usable key has been revoked or has expired, or its first is not active yet.
    CutOff {
        side: Side,
    },
    /// A hop that was cut off has a usable key again.
    Restored {
        side: Side,
    },
    /// The far end's indexes under the SSRC that it asked for could meet ours, so no RTCP is sent.
    SsrcConflict {
        side: Side,
    },
    Mapped(Subchannel),
    Unmapped(Subchannel),
    NoSubchannel,
}
