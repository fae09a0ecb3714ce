//! A leg's partner settings as they are stored.

use crate::{
    control::{
        spec::{PartnerSpec, TalkerSpec, Uri},
        stored::{optional, record},
    },
    floor::server::{Identity, References, Urgency},
};

record! {
    struct PartnerFields for PartnerSpec {
        queue_limit: u8,
        identify_by: Identity,
        match_ssrc: bool,
        trust_user_id: bool,
        queueing_capability: bool,
        return_voice: bool,
        talker: Option<TalkerFields> as optional,
    }
}

record! {
    struct TalkerFields for TalkerSpec {
        member: References,
        participant_type: Option<String>,
        queueing: bool,
        user: Option<Uri>,
        priority: Option<u8>,
        urgency: Urgency,
    }
}
