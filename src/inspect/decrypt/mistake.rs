//! How a sender's choices differ from the specification, and what to do about it.

use std::fmt;

use super::attempt::{Derivation, Recipe, right_cs_ids};
use super::trailer::{Part, Pieces};
use crate::keys::{CsId, CsbId, KeyId, Mki, MkiForm, Purpose, Service};
use crate::srtp::Roc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::inspect) enum Mistake {
    CsId { used: CsId, expected: CsId },
    GmkIdAsGukId,
    GukIdAsMki,
    MkiSwapped,
    MkiLength(MkiForm),
    MkiMissing,
    WrongMki { expected: Mki },
    RocMissing,
    RocUnexpected,
    WrongRoc { used: Roc, expected: Roc },
    TrailerOrder(&'static [Part]),
    EnvelopeDerivation,
    SessionLabels,
    MasterAsSession,
    NotAMediaKey(Purpose),
    Unencrypted,
}

/// The mistakes that a sender made if `recipe` opens the packet.
pub(super) fn implied(recipe: &Recipe, pieces: &Pieces, expected_roc: Option<Roc>) -> Vec<Mistake> {
    let (key, packet, shape) = (&recipe.entry.key, pieces.packet, recipe.shape);
    let standard = packet.standard_shape(key.purpose);
    let group = key.purpose == Purpose::Gmk;
    let wrong_cs = !right_cs_ids(key).any(|cs| cs == recipe.cs);
    let in_order = (packet.standard_order().iter())
        .filter(|&&part| shape.has(part))
        .eq(shape.order);
    let checks = [
        wrong_cs.then_some(Mistake::CsId {
            used: recipe.cs,
            expected: key.cs_id(Service::Mcptt, true),
        }),
        (group && recipe.csb == key.id.into()).then_some(Mistake::GmkIdAsGukId),
        match pieces.mki {
            None => Some(Mistake::MkiMissing),
            Some(_) => (shape.mki != standard.mki).then_some(Mistake::MkiLength(shape.mki)),
        },
        pieces.mki.and_then(|mki| judge_mki(mki, recipe)),
        match (shape.has(Part::Counter), standard.has(Part::Counter)) {
            (false, true) => Some(Mistake::RocMissing),
            (true, false) => Some(Mistake::RocUnexpected),
            _ => None,
        },
        (recipe.roc.zip(expected_roc))
            .filter(|(used, expected)| used != expected)
            .map(|(used, expected)| Mistake::WrongRoc { used, expected }),
        (!in_order).then_some(Mistake::TrailerOrder(shape.order)),
        match recipe.derivation {
            Derivation::Standard => None,
            Derivation::Envelope => Some(Mistake::EnvelopeDerivation),
            Derivation::OtherLabels => Some(Mistake::SessionLabels),
            Derivation::MasterAsSession => Some(Mistake::MasterAsSession),
        },
        (!packet.is_rtcp() && !group && key.purpose != Purpose::Pck)
            .then_some(Mistake::NotAMediaKey(key.purpose)),
        matches!(pieces.srtcp_word(), Some((false, _))).then_some(Mistake::Unencrypted),
    ];
    checks.into_iter().flatten().collect()
}

fn judge_mki(mki: Mki, recipe: &Recipe) -> Option<Mistake> {
    let key = &recipe.entry.key;
    let expected = Mki::new(recipe.shape.mki, key.id, recipe.csb);
    let wrong = Mistake::WrongMki { expected };
    if key.purpose != Purpose::Gmk {
        return (mki != expected).then_some(wrong);
    }
    // A sender that derives from the GMK-ID is told so; its second half does not matter then.
    if mki == expected || (mki.key == key.id && recipe.csb == key.id.into()) {
        return None;
    }
    Some(match (mki.key == KeyId(recipe.csb.0), mki.talker) {
        (true, None) => Mistake::GukIdAsMki,
        (true, Some(second)) if second == CsbId::from(key.id) => Mistake::MkiSwapped,
        _ => wrong,
    })
}

impl Mistake {
    /// A stable name for scripts and for the manual.
    pub(super) fn code(self) -> &'static str {
        match self {
            Self::CsId { .. } => "wrong_cs_id",
            Self::GmkIdAsGukId => "gmk_id_as_guk_id",
            Self::GukIdAsMki => "guk_id_as_mki",
            Self::MkiSwapped => "mki_swapped",
            Self::MkiLength(_) => "mki_length",
            Self::MkiMissing => "mki_missing",
            Self::WrongMki { .. } => "wrong_mki",
            Self::RocMissing => "roc_missing",
            Self::RocUnexpected => "roc_unexpected",
            Self::WrongRoc { .. } => "wrong_roc",
            Self::TrailerOrder(_) => "trailer_order",
            Self::EnvelopeDerivation => "envelope_derivation",
            Self::SessionLabels => "session_labels",
            Self::MasterAsSession => "master_as_session",
            Self::NotAMediaKey(_) => "not_a_media_key",
            Self::Unencrypted => "unencrypted",
        }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::CsId {
                used: CsId(used),
                expected: CsId(expected),
            } => {
                return write!(
                    f,
                    "the sender derives with CS-ID {used}, not {expected}; \
                     the key's cs_id setting overrides the default"
                );
            }
            Self::WrongMki { expected } => {
                return write!(f, "the key fits, but its MKI would be {expected}");
            }
            Self::WrongRoc {
                used: Roc(used),
                expected: Roc(expected),
            } => {
                return write!(f, "the sender encrypts with ROC {used}, not {expected}");
            }
            Self::TrailerOrder(order) => {
                let name = |part: &Part| match part {
                    Part::Tag => "tag",
                    Part::Mki => "MKI",
                    Part::Counter => "ROC or index",
                };
                let names: Vec<_> = order.iter().map(name).collect();
                return write!(f, "the trailer is out of order: {}", names.join(", "));
            }
            Self::NotAMediaKey(purpose) => {
                return write!(f, "media is under a {purpose}, which is only for SRTCP");
            }
            Self::GmkIdAsGukId => "the sender derives from the GMK-ID, not from its own GUK-ID",
            Self::GukIdAsMki => "the MKI holds the GUK-ID where the GMK-ID belongs",
            Self::MkiSwapped => "the MKI has the GUK-ID before the GMK-ID",
            Self::MkiLength(MkiForm::Short) => {
                "the group MKI has 4 octets, not 8; \
                 that is allowed when the talker is known, and needs short_mki = true"
            }
            Self::MkiLength(MkiForm::Long) => "the MKI has 8 octets; only a GMK's has more than 4",
            Self::MkiMissing => "the packet has no MKI",
            Self::RocMissing => "group media comes without the ROC; carry_roc = false accepts that",
            Self::RocUnexpected => {
                "a ROC follows the MKI, as in group media; carry_roc = true accepts that"
            }
            Self::EnvelopeDerivation => "the sender derives by RFC 3830 4.1.4, not 4.1.3",
            Self::SessionLabels => "the sender mixes up the session keys of SRTP and SRTCP",
            Self::MasterAsSession => "the sender skips the session key derivation of RFC 3711 4.3",
            Self::Unencrypted => "the E flag is clear: the packet is authenticated, not encrypted",
        })
    }
}
