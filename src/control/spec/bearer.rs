//! The document of an MBMS bearer or a 5G MBS session.

use std::{fmt, net::IpAddr, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

use super::{Address, Hex, floor::timer, within};
use crate::{
    control::{Error, stored::is_default},
    floor::mcmc::{MediaLines, Protocol, Subchannel, Tmgi},
    keys::{HexError, Service, decode_hex},
    mbms,
};

const MAX_SUBCHANNELS: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "a bearer's fields")]
pub struct BearerSpec {
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub name: Option<String>,
    /// 6 hex digits of service ID, then optionally 6 of PLMN.
    #[schema(value_type = String, examples("00000100f110"))]
    pub tmgi: Hex<TmgiText>,
    /// The name of the key that protects subchannel control. Without it one is generated, as
    /// `NAME.mscck`. A generated key is made afresh when the bearer is created or gets a new TMGI.
    #[serde(default)]
    pub mscck: String,
    /// The general purpose subchannel: a multicast address.
    pub control: Address,
    pub subchannels: Vec<SubchannelSpec>,
    /// It is a 5G MBS session, whose messages are `MCSC` and `MCV5` in place of `MCMC` and `MCV3`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub mbs: bool,
    /// On 5G MBS, Map and Unmap leave the control SSRC out for a subchannel with no `floor_port`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub omit_shared_ssrc: bool,
    /// The BM-SC. Without it, packets leave as IP multicast.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mb2u: Option<Address>,
    /// The source address inside MB2-U. The advertised address unless given.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub source: Option<IpAddr>,
    /// The number of the audio m-line in the announced SDP. Default 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audio_m_line: Option<u8>,
    /// The number of the floor control m-line. Default 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_m_line: Option<u8>,
    /// The number of MCVideo's video m-line. By default, the lowest that is free.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_m_line: Option<u8>,
    /// Default 30000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t15_ms: Option<u32>,
    /// Default 500.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t16_ms: Option<u32>,
    /// Default 200.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t17_ms: Option<u32>,
    /// MCVideo's silence before a subchannel is given up. By default, `t15_ms`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t300_ms: Option<u32>,
    /// MCVideo's interval between Map messages. By default, `t16_ms`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t301_ms: Option<u32>,
    /// MCVideo's interval between Unmap messages. By default, `t17_ms`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub t302_ms: Option<u32>,
    /// Default 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub c17: Option<u8>,
    /// The SDP for the bearer's announcement. It lacks the MSCCK's `a=key-mgmt`, which differs for
    /// each recipient.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub sdp: Option<String>,
    /// The same for the bearer's announcement to MCVideo clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    pub video_sdp: Option<String>,
}

impl BearerSpec {
    pub fn subchannels(&self) -> Result<Vec<Subchannel>, Error> {
        let control = self.control.get();
        if !control.ip().is_multicast() {
            return Err(Error::invalid(
                "control",
                format!("{} is not a multicast address", control.ip()),
            ));
        }
        if self.subchannels.len() > MAX_SUBCHANNELS {
            return Err(Error::invalid(
                "subchannels",
                format!("a bearer has at most {MAX_SUBCHANNELS}"),
            ));
        }
        let mut taken = vec![control];
        let check = |(position, spec): (usize, &SubchannelSpec)| {
            let refuse = |detail: &str| {
                Err(Error::invalid(&position.to_string(), detail).under(["subchannels"]))
            };
            let subchannel = spec.subchannel();
            if !subchannel.media.ip().is_multicast()
                || subchannel.media.is_ipv4() != control.is_ipv4()
            {
                return refuse("must be a multicast address of the same family as control");
            }
            if subchannel.floor_port == Some(0) {
                return refuse("floor_port must not be 0");
            }
            if subchannel.video_port == Some(0) {
                return refuse("video_port must not be 0");
            }
            if subchannel.video_port.is_some() && subchannel.video_port == subchannel.floor_port {
                return refuse("video_port must differ from floor_port");
            }
            let addresses = [
                subchannel.media,
                subchannel.control(Protocol::Mcmc),
                subchannel.video(),
            ];
            if addresses.iter().any(|address| taken.contains(address)) {
                return refuse("this address and port are used twice in the bearer");
            }
            taken.extend(addresses);
            Ok(subchannel)
        };
        self.subchannels.iter().enumerate().map(check).collect()
    }

    /// How the bearer serves the calls of one service.
    pub(crate) fn profile(&self, service: Service) -> Result<mbms::Profile, Error> {
        if self.omit_shared_ssrc && !self.mbs {
            return Err(Error::invalid(
                "omit_shared_ssrc",
                "only a bearer with mbs names an SSRC",
            ));
        }
        let protocol = match (service, self.mbs) {
            (Service::Mcptt, false) => Protocol::Mcmc,
            (Service::Mcptt, true) => Protocol::Mcsc,
            (Service::Mcvideo, false) => Protocol::Mcv3,
            (Service::Mcvideo, true) => Protocol::Mcv5,
        };
        Ok(mbms::Profile {
            protocol,
            lines: self.lines()?,
            timers: self.timers(service)?,
            omits_shared_ssrc: self.omit_shared_ssrc,
        })
    }

    fn lines(&self) -> Result<MediaLines, Error> {
        let line = |field, given: Option<u8>, default| {
            within(field, given.unwrap_or(default), 1..=15).map(|()| given.unwrap_or(default))
        };
        let audio = line("audio_m_line", self.audio_m_line, 1)?;
        let floor = line("floor_m_line", self.floor_m_line, 2)?;
        let is_free = |number: &u8| ![audio, floor].contains(number);
        let lowest_free = (1..=2).find(is_free).unwrap_or(3);
        let video = line("video_m_line", self.video_m_line, lowest_free)?;
        if !is_free(&video) {
            return Err(Error::invalid(
                "video_m_line",
                "must differ from audio_m_line and floor_m_line",
            ));
        }
        Ok(MediaLines {
            audio,
            floor,
            video,
        })
    }

    fn timers(&self, service: Service) -> Result<mbms::Timers, Error> {
        let c17 = self.c17.unwrap_or(3);
        within("c17", c17, 1..=255)?;
        let voice = mbms::Timers {
            t15: timer("t15_ms", self.t15_ms, Duration::from_secs(30))?,
            t16: timer("t16_ms", self.t16_ms, Duration::from_millis(500))?,
            t17: timer("t17_ms", self.t17_ms, Duration::from_millis(200))?,
            c17,
        };
        Ok(match service {
            Service::Mcptt => voice,
            Service::Mcvideo => mbms::Timers {
                t15: timer("t300_ms", self.t300_ms, voice.t15)?,
                t16: timer("t301_ms", self.t301_ms, voice.t16)?,
                t17: timer("t302_ms", self.t302_ms, voice.t17)?,
                c17,
            },
        })
    }
}

/// An address that all of a call's packets share, or one with further ports.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum SubchannelSpec {
    Shared(Address),
    Split(SplitSubchannel),
}

impl SubchannelSpec {
    fn subchannel(self) -> Subchannel {
        match self {
            Self::Shared(media) => Subchannel {
                media: media.get(),
                floor_port: None,
                video_port: None,
            },
            Self::Split(split) => {
                let media = split.media.get();
                let is_own = |port: &u16| *port != media.port();
                Subchannel {
                    media,
                    floor_port: Some(split.floor_port).filter(is_own),
                    video_port: split.video_port.filter(is_own),
                }
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SplitSubchannel {
    pub media: Address,
    /// The port of `media` means that control messages have none of their own.
    pub floor_port: u16,
    /// The port for MCVideo's video. Without it, video shares the media port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub video_port: Option<u16>,
}

/// By hand, because a derived untagged enum would hide the cause of an error.
impl<'de> Deserialize<'de> for SubchannelSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = SubchannelSpec;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an address, or the fields media and floor_port")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
                Address::try_from(text.to_owned())
                    .map(SubchannelSpec::Shared)
                    .map_err(E::custom)
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                SplitSubchannel::deserialize(de::value::MapAccessDeserializer::new(map))
                    .map(SubchannelSpec::Split)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct TmgiText(pub Tmgi);

impl FromStr for TmgiText {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let tmgi = match decode_hex::<3>(text).map(|octets| Tmgi::new(&*octets)) {
            Err(HexError::Length { .. }) => decode_hex::<6>(text)
                .ok()
                .and_then(|octets| Tmgi::new(&*octets)),
            other => other.map_err(|error| error.to_string())?,
        };
        tmgi.map(Self)
            .ok_or_else(|| "expected 6 or 12 hex digits".into())
    }
}

impl Serialize for Hex<TmgiText> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(self.0.0.octets()))
    }
}
