//! The one codec of a call. The gateway does not transcode, so all members must use the same.

use serde::{Deserialize, Serialize};

use crate::{
    control::{
        Error,
        spec::{CallSpec, LegSpec, RoleSpec},
    },
    keys::Service,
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
    /// The same for video, once a member of a controlling MCVideo call has offered some.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    video: Option<Box<CallCodec>>,
}

/// The SDP of a leg that is being put.
struct Offer<'a> {
    leg: &'a Name,
    far: Description<'a>,
    /// The stream that `codecs` are for.
    stream: Stream,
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
        let offers_of = |stream| legs.iter().filter_map(move |&leg| Offer::of(leg, stream));
        let mut offers = offers_of(Stream::Audio).peekable();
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
        if call.service == Service::Mcvideo {
            let offers = offers_of(Stream::Video);
            let offers: Vec<_> = offers.filter(Offer::has_video).collect();
            if chosen.video.is_none() && offers.iter().any(|it| !it.codecs.is_empty()) {
                chosen.video = Some(Box::new(Self::common_to(&offers)));
            }
            let video = chosen.video_or_default();
            offers.iter().try_for_each(|it| it.check(&video.codec))?;
        }
        Ok(Some(chosen))
    }

    /// The call's video codec, or H.264 while no member has named one.
    pub(super) fn video_or_default(&self) -> Self {
        match &self.video {
            Some(video) => (**video).clone(),
            None => Self {
                codec: Codec::h264(),
                ..Self::by_default()
            },
        }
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
        let (Some(media), Some(codec)) = (offer.far.find(offer.stream), codec) else {
            return Self::by_default();
        };
        let lines = media.lines.iter();
        let kept =
            lines.filter(|line| line.kind == 'b' || line.is_any_attribute(&["ptime", "maxptime"]));
        let mut codec = codec.clone();
        // Handsets cannot have their number changed, and most use this one.
        if offer.is_console && codec.is_like(&Codec::amr_wb()) {
            codec.payload_type = Codec::amr_wb().payload_type;
        }
        Self {
            codec,
            is_secure: media.is_secure(),
            lines: kept.map(ToString::to_string).collect(),
            key_management: None,
            video: None,
        }
    }

    fn by_default() -> Self {
        Self {
            codec: Codec::amr_wb(),
            is_secure: false,
            lines: Vec::new(),
            key_management: None,
            video: None,
        }
    }
}

impl<'a> Offer<'a> {
    fn of((leg, spec): (&'a Name, &'a LegSpec), stream: Stream) -> Option<Self> {
        if stream == Stream::Video && !spec.may_have_video(Service::Mcvideo) {
            return None;
        }
        let far = spec.hops().find_map(|(_, hop)| hop.sdp.as_ref())?.read();
        let mut codecs = far.open(stream).map_or_else(Vec::new, Media::codecs);
        codecs.retain(|codec| !codec.is_auxiliary());
        let is_console = spec.is_interworking();
        // The handsets that join later have this codec, and may have no other.
        if is_console {
            codecs.sort_by_key(|codec| !codec.is_like(&Codec::amr_wb()));
        }
        Some(Self {
            leg,
            far,
            stream,
            codecs,
            is_console,
        })
    }

    fn has_video(&self) -> bool {
        self.far.open(Stream::Video).is_some()
    }

    fn check(&self, codec: &Codec) -> Result<(), Error> {
        if let Some(cause) = self.fault(codec) {
            return Err(Error::invalid("sdp", cause).under(["legs", self.leg, "peer"]));
        }
        let has_same_number = |own: &Codec| own.payload_type == codec.payload_type;
        if !self.is_console && !self.codecs.is_empty() && !self.codecs.iter().any(has_same_number) {
            tracing::warn!(leg = ?self.leg, payload_type = codec.payload_type, "the leg has the call's codec under another payload type; it must take its packets under the one in the answer");
        }
        Ok(())
    }

    /// Why the leg cannot be in a call that has `codec`.
    fn fault(&self, codec: &Codec) -> Option<String> {
        let Some(media) = self.far.find(self.stream) else {
            return Some("no common codec: the SDP has no m=audio line with RTP over UDP".into());
        };
        if !media.is_open() {
            return None;
        }
        if !self.codecs.iter().any(|own| own.is_like(codec)) {
            let names: Vec<_> = self.codecs.iter().map(ToString::to_string).collect();
            let has = match &names[..] {
                [] => "names none".to_owned(),
                names => format!("has {}", names.join(", ")),
            };
            let cause = format!("no common codec: the call uses {codec}, and this stream {has}");
            return Some(media.line.error(cause).to_string());
        }
        if self.is_console {
            return None;
        }
        // SRTP authenticates the payload type, so the gateway cannot change it for one listener.
        let number = codec.payload_type;
        let mut all = media.codecs().into_iter();
        let other = all.find(|own| own.payload_type == number && !own.is_like(codec))?;
        let cause = format!(
            "no common codec: the call has {codec} under payload type {number}, which here means {other}"
        );
        Some(media.line.error(cause).to_string())
    }

    fn key_management(&self) -> Option<String> {
        let audio = self.far.find(Stream::Audio).into_iter();
        let mut lines = audio.flat_map(|it| &it.lines).chain(&self.far.session);
        let line = lines.find(|line| line.attribute("key-mgmt").is_some());
        line.map(ToString::to_string)
    }
}
