//! What the binary, the tests, the benchmarks and the fuzz targets use. It is no stable interface.

pub mod cli {
    pub use crate::cli::main;
}

pub mod client {
    pub use crate::client::{Client, ClientError, Credentials};
}

pub mod config {
    pub use crate::config::{Config, Source};
}

pub mod control {
    pub use crate::control::{
        Backend, Control, Error, ErrorKind, Gateway, Launch, PageQuery, Replays, Settings,
        StartError, State, open_embedded, spec,
    };
}

pub mod daemon {
    pub use crate::daemon::runtime;
}

pub mod floor {
    pub use crate::floor::{frame, mcpt};

    pub mod mcpc {
        pub use crate::floor::mcpc::{
            AnswerState, Code, ReasonCause, ReasonCode, SessionIdentity, SessionType,
        };
    }

    pub mod mcvideo {
        pub use crate::floor::mcvideo::*;
    }

    pub mod mcmc {
        pub use crate::floor::mcmc::{BearerMessage, Field, Mapping, Protocol, Tmgi, fields};
    }

    pub mod server {
        pub use crate::floor::server::Urgency;
    }
}

pub mod inspect {
    pub use crate::inspect::{Args, run_with_stdin};
}

pub mod keys {
    pub use crate::keys::*;
}

pub mod kms {
    pub use crate::kms::{Protection, Request, Response, SharedKey, redirect};
}

pub mod lab {
    pub use crate::lab::{
        ControlEnd, EMPTY_REPORT, LabDomain, LabUser, Line, LocalGateway, NamedKey, Rig, Sent,
        Station, Voice, await_provisioning, floor_message, floor_messages,
    };
}

pub mod mbms {
    pub mod mb2u {
        pub use crate::mbms::mb2u::InnerPacket;
    }
}

pub mod media {
    pub use crate::media::{
        CallEvent, Channel, CommandError, Datagram, DropReason, Event, FloorCommand, HopStatus,
        Output, PacketKind, Port, Selector, SessionError, SessionStatus, Stats,
    };
}

pub mod mikey {
    use rand::CryptoRng;

    use crate::keys::{CsbId, Key, UnixMillis};
    pub use crate::mikey::{message::SignedMessage, *};

    /// Signs `message`, and returns whether the key set could.
    pub fn sign(keys: &KeySet, message: &[u8], rng: &mut impl CryptoRng) -> bool {
        let signature = keys.signer().map(|signer| signer.sign(message, rng));
        std::hint::black_box(signature).is_some()
    }

    pub fn verify(domain: &Domain, signer: Uid, signed: &SignedMessage) -> bool {
        domain
            .pub_auth_key
            .verify(&signer.0, signed.covered, &signed.signature)
    }

    pub fn unprotect_parameters(
        data: &[u8],
        key: &Key,
        csb: CsbId,
    ) -> Result<KeyParameters, OpenError> {
        KeyParameters::unprotect(data, key, csb)
    }

    pub fn replay_tag(
        signed: &[u8],
        sent_at: UnixMillis,
        acceptable_until: Option<UnixMillis>,
    ) -> ReplayTag {
        ReplayTag::new(signed, sent_at, acceptable_until)
    }
}

pub mod net {
    pub use crate::net::{
        Command, Priority, RecvBatch, SendBatch, Socket, SocketOptions, Worker, now,
        raise_descriptor_limit,
    };
}

pub mod ng {
    pub use crate::ng::{Request, apply};
}

pub mod sdp {
    pub use crate::sdp::{Description, SdpError};
}

pub mod session {
    pub use crate::session::{Command, CommandError, Connect, Disconnect, Event, Repeats, State};
}

pub mod srtp {
    pub use crate::srtp::{
        index::SendIndex,
        replay::WindowSize,
        session::SessionKey,
        stream_table::{MAX_HISTORY, Spares, SsrcUse, StreamLease, StreamTable, Traffic},
        types::{PacketBuffer, PacketIndex, Roc, SrtcpIndex},
        *,
    };

    pub mod rtcp {
        pub use crate::srtp::rtcp::{Sealed, is_rtcp, protect, sender};
    }

    pub mod rtp {
        pub use crate::srtp::rtp::{Header, Layout, Sealed, protect};
    }
}

pub mod store {
    pub use crate::store::{Contents, Downtime, Error, Rows, Store, Table, Write};
}

pub mod stun {
    pub use crate::stun::*;
}

pub mod text {
    pub use crate::text::decode;
}

pub mod xmlsec {
    pub use crate::xmlsec::{
        Body, Element, Error, Selection, TrustedSigners, WorkingKey, Xpk, parse, sign_document,
        standalone,
    };
}
