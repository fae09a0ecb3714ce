//! The fields of a leg that a request gave itself, apart from those that an SDP gave.

use serde::{Deserialize, Serialize};

use crate::{
    control::{
        spec::{FarAddress, HopSpec, IceSpec, LegSpec},
        stored::is_default,
    },
    media::Direction,
};

/// Every field that an SDP can fill in, as the request had it. It is stored, so no field may be renamed.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Explicit {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queueing: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub implicit_request: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub granted_in_answer: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    audio_ssrc: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    video_ssrc: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sdes: Option<ExplicitKeys>,
    /// In the order of the leg's hops.
    hops: Vec<ExplicitHop>,
}

/// Which keys `sdes` had. The keys themselves are in the leg.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct ExplicitKeys {
    receive: bool,
    send: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct ExplicitHop {
    #[serde(skip_serializing_if = "Option::is_none")]
    media: Option<FarAddress>,
    #[serde(skip_serializing_if = "Option::is_none")]
    floor: Option<FarAddress>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rtcp: Option<FarAddress>,
    #[serde(skip_serializing_if = "is_default")]
    direction: Direction,
    #[serde(skip_serializing_if = "Option::is_none")]
    send_ssrc: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    video: Option<Box<FarAddress>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    video_rtcp: Option<Box<FarAddress>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    video_direction: Option<Direction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ice: Option<Box<IceSpec>>,
}

impl Explicit {
    /// Of a leg whose SDPs have not been read into it.
    pub(crate) fn of(leg: &LegSpec) -> Self {
        Self {
            priority: leg.priority,
            queueing: leg.queueing,
            implicit_request: leg.implicit_request,
            granted_in_answer: leg.granted_in_answer,
            audio_ssrc: leg.audio_ssrc,
            video_ssrc: leg.video_ssrc,
            sdes: leg.sdes.as_ref().map(|sdes| ExplicitKeys {
                receive: sdes.receive.is_some(),
                send: sdes.send.is_some(),
            }),
            hops: leg.hops().map(|(_, hop)| ExplicitHop::of(hop)).collect(),
        }
    }

    /// Takes out of a leg what its SDPs have put in.
    pub(crate) fn restore(&self, leg: &mut LegSpec) {
        leg.priority = self.priority;
        leg.queueing = self.queueing;
        leg.implicit_request = self.implicit_request;
        leg.granted_in_answer = self.granted_in_answer;
        leg.audio_ssrc = self.audio_ssrc;
        leg.video_ssrc = self.video_ssrc;
        match (&mut leg.sdes, self.sdes) {
            (Some(sdes), Some(given)) => {
                if !given.receive {
                    sdes.receive = None;
                }
                if !given.send {
                    sdes.send = None;
                }
            }
            _ => leg.sdes = None,
        }
        for (hop, given) in leg.hops_mut().zip(&self.hops) {
            hop.media = given.media;
            hop.floor = given.floor;
            hop.rtcp = given.rtcp;
            hop.direction = given.direction;
            hop.send_ssrc = given.send_ssrc;
            hop.video = given.video.clone();
            hop.video_rtcp = given.video_rtcp.clone();
            hop.video_direction = given.video_direction;
            hop.ice = given.ice.clone();
        }
    }

    /// The `direction` that was given for the hop at `position`.
    pub(super) fn direction(&self, position: usize) -> Direction {
        let hop = self.hops.get(position);
        hop.map(|hop| hop.direction).unwrap_or_default()
    }

    /// The same for that hop's video.
    pub(super) fn video_direction(&self, position: usize) -> Direction {
        let own = self.hops.get(position).and_then(|hop| hop.video_direction);
        own.unwrap_or(self.direction(position))
    }
}

impl ExplicitHop {
    fn of(hop: &HopSpec) -> Self {
        Self {
            media: hop.media,
            floor: hop.floor,
            rtcp: hop.rtcp,
            direction: hop.direction,
            send_ssrc: hop.send_ssrc,
            video: hop.video.clone(),
            video_rtcp: hop.video_rtcp.clone(),
            video_direction: hop.video_direction,
            ice: hop.ice.clone(),
        }
    }
}
