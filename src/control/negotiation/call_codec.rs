//! The one codec of a call. The gateway does not transcode, so all members must use the same.

use serde::{Deserialize, Serialize};

use crate::{
    control::{
        Error,
        spec::{CallSpec, LegSpec, RoleSpec},
    },
    media::{Name, PayloadTypes},
    sdp::{Codec, Description, Media, Stream},
};

/// What the gateway offers, and answers a member with: the originator's codec and the lines that go
/// with it (TS 24.379 6.3.3.1.1). It is stored, so no field may be renamed.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct CallCodec {
    pub(super) codec: Codec,
    /// The originator's profile is one of SRTP's.
    pub(super) is_secure: bool,
    /// Its bandwidth and packet time lines.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) lines: Vec<String>,
    /// In a private call, the `a=key-mgmt` line that brings the PCK to the callee.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) key_management: Option<String>,
}

/// The SDP of a leg that is being put.
struct Offer<'a> {
    leg: &'a Name,
    far: Description<'a>,
    codecs: Vec<Codec>,
    /// The gateway protects its voice anew, and so can give it any payload type.
    is_console: bool,
}

impl CallCodec {
    /// The codec of a call once `legs` have been put. `None` while no hop has had an SDP. `is_in_use`
    /// says that a leg which stays as it is depends on `earlier`.
    pub(crate) fn choose<'a>(
        call: &CallSpec,
        earlier: Option<&Self>,
        is_in_use: bool,
        legs: impl Iterator<Item = (&'a Name, &'a LegSpec)>,
    ) -> Result<Option<Self>, Error> {
        let mut legs: Vec<_> = legs.collect();
        legs.sort_by_key(|(_, leg)| (leg.is_interworking(), !leg.initiator));
        let mut offers = legs.into_iter().filter_map(Offer::of).peekable();
        if offers.peek().is_none() {
            return Ok(earlier.cloned());
        }
        // A relay passes the codecs on. The call's own are only for its legs that have no SDP.
        if call.role == RoleSpec::Participating {
            let first = || offers.next().map(|it| Self::of(&it, it.codecs.first()));
            return Ok(earlier.cloned().or_else(first));
        }
        let offers: Vec<_> = offers.collect();
        let mut chosen = match earlier {
            Some(earlier) if is_in_use => earlier.clone(),
            _ => Self::common_to(&offers),
        };
        for offer in &offers {
            offer.check(&chosen.codec)?;
        }
        if call.group.is_none() {
            let given = offers.iter().find_map(Offer::key_management);
            chosen.key_management = given.or(chosen.key_management);
        }
        Ok(Some(chosen))
    }

    /// `None` unless the leg is a console that has the codec under another number.
    pub(crate) fn payload_types(&self, leg: &LegSpec) -> Option<PayloadTypes> {
        if !leg.is_interworking() {
            return None;
        }
        let mut codecs = leg.peer.sdp.as_ref()?.read().open(Stream::Audio)?.codecs();
        codecs.retain(|own| own.is_like(&self.codec));
        let call = self.codec.payload_type;
        if codecs.iter().any(|own| own.payload_type == call) {
            return None;
        }
        let own = codecs.first()?.payload_type;
        Some(PayloadTypes { call, own })
    }

    /// The first of the first offer's codecs that all have. Failing that, its first.
    fn common_to(offers: &[Offer]) -> Self {
        let mut with_voice = offers.iter().filter(|offer| !offer.codecs.is_empty());
        let Some(first) = with_voice.next() else {
            return Self::by_default();
        };
        let mut candidates = first.codecs.iter();
        let common = candidates.find(|codec| offers.iter().all(|it| it.fault(codec).is_none()));
        Self::of(first, common.or(first.codecs.first()))
    }

    fn of(offer: &Offer, codec: Option<&Codec>) -> Self {
        let (Some(audio), Some(codec)) = (offer.far.find(Stream::Audio), codec) else {
            return Self::by_default();
        };
        let lines = audio.lines.iter();
        let kept =
            lines.filter(|line| line.kind == 'b' || line.is_any_attribute(&["ptime", "maxptime"]));
        let mut codec = codec.clone();
        // Handsets cannot have their number changed, and most use this one.
        if offer.is_console && codec.is_like(&Codec::amr_wb()) {
            codec.payload_type = Codec::amr_wb().payload_type;
        }
        Self {
            codec,
            is_secure: audio.is_secure(),
            lines: kept.map(ToString::to_string).collect(),
            key_management: None,
        }
    }

    fn by_default() -> Self {
        Self {
            codec: Codec::amr_wb(),
            is_secure: false,
            lines: Vec::new(),
            key_management: None,
        }
    }
}

impl<'a> Offer<'a> {
    fn of((leg, spec): (&'a Name, &'a LegSpec)) -> Option<Self> {
        let far = spec.hops().find_map(|(_, hop)| hop.sdp.as_ref())?.read();
        let mut codecs = far.open(Stream::Audio).map_or_else(Vec::new, Media::codecs);
        codecs.retain(|codec| !codec.is_auxiliary());
        let is_console = spec.is_interworking();
        // The handsets that join later have this codec, and may have no other.
        if is_console {
            codecs.sort_by_key(|codec| !codec.is_like(&Codec::amr_wb()));
        }
        Some(Self {
            leg,
            far,
            codecs,
            is_console,
        })
    }

    fn check(&self, codec: &Codec) -> Result<(), Error> {
        if let Some(cause) = self.fault(codec) {
            return Err(Error::invalid("sdp", cause).under(["legs", self.leg, "peer"]));
        }
        let has_same_number = |own: &Codec| own.payload_type == codec.payload_type;
        if !self.is_console && !self.codecs.is_empty() && !self.codecs.iter().any(has_same_number) {
            tracing::warn!(leg = ?self.leg, payload_type = codec.payload_type, "the leg has the call's codec under another payload type; it must take voice under the one in the answer");
        }
        Ok(())
    }

    /// Why the leg cannot be in a call that has `codec`.
    fn fault(&self, codec: &Codec) -> Option<String> {
        let Some(audio) = self.far.find(Stream::Audio) else {
            return Some("no common codec: the SDP has no m=audio line with RTP over UDP".into());
        };
        if !audio.is_open() {
            return None;
        }
        if !self.codecs.iter().any(|own| own.is_like(codec)) {
            let names: Vec<_> = self.codecs.iter().map(ToString::to_string).collect();
            let has = match &names[..] {
                [] => "names none".to_owned(),
                names => format!("has {}", names.join(", ")),
            };
            let cause = format!("no common codec: the call uses {codec}, and this stream {has}");
            return Some(audio.line.error(cause).to_string());
        }
        if self.is_console {
            return None;
        }
        // SRTP authenticates the payload type, so the gateway cannot change it for one listener.
        let number = codec.payload_type;
        let mut all = audio.codecs().into_iter();
        let other = all.find(|own| own.payload_type == number && !own.is_like(codec))?;
        let cause = format!(
            "no common codec: the call has {codec} under payload type {number}, which here means {other}"
        );
        Some(audio.line.error(cause).to_string())
    }

    fn key_management(&self) -> Option<String> {
        let audio = self.far.find(Stream::Audio).into_iter();
        let mut lines = audio.flat_map(|it| &it.lines).chain(&self.far.session);
        let line = lines.find(|line| line.attribute("key-mgmt").is_some());
        line.map(ToString::to_string)
    }
}
