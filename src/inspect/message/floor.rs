//! Names the content of floor control messages.

use serde_json::{Value, json};

use super::{Message, Values, labelled};
use crate::floor::frame::{ACK_BIT, App};
use crate::floor::mcpt::{
    self, CancelResult, DenyCause, Field, FloorIndicator, Location, MediaFlow, MessageType,
    QueuePosition, QueuePurpose, RevokeCause, Source,
};

const FLAGS: [(FloorIndicator, &str); 9] = [
    (FloorIndicator::NORMAL, "normal"),
    (FloorIndicator::BROADCAST, "broadcast"),
    (FloorIndicator::SYSTEM, "system"),
    (FloorIndicator::EMERGENCY, "emergency"),
    (FloorIndicator::IMMINENT_PERIL, "imminent_peril"),
    (FloorIndicator::QUEUEING, "queueing"),
    (FloorIndicator::DUAL_FLOOR, "dual_floor"),
    (FloorIndicator::TEMPORARY_GROUP, "temporary_group"),
    (FloorIndicator::MULTI_TALKER, "multi_talker"),
];

/// Shows what it can even of a message that the floor server would ignore.
pub(super) fn decode(app: App, message: &mut Message) {
    if let Err(error) = mcpt::Message::decode(app) {
        message.complain(error);
    }
    let kind = MessageType::from_code(app.subtype & !ACK_BIT);
    message.set_name(kind, app);
    message.add_fields(mcpt::raw_fields(app), |raw| {
        values(kind, Field::parse(raw)?)
    });
}

pub(super) fn values(kind: Option<MessageType>, field: Field) -> Values {
    let (name, value) = match field {
        Field::Priority(priority) => ("priority", json!(priority)),
        Field::Duration(seconds) => ("duration", json!(seconds)),
        Field::RejectCause(cause) => {
            let label = match kind {
                Some(MessageType::Deny) => DenyCause::from_code(cause.code).map(DenyCause::label),
                Some(MessageType::Revoke) => {
                    RevokeCause::from_code(cause.code).map(RevokeCause::label)
                }
                _ => None,
            };
            let mut values = vec![("cause", labelled(label, cause.code))];
            values.extend((!cause.phrase.is_empty()).then(|| ("phrase", json!(cause.phrase))));
            return Some(values);
        }
        Field::QueueInfo(info) => {
            let label = match info.position {
                QueuePosition::NOT_QUEUED => Some("not_queued"),
                QueuePosition::UNDISCLOSED => Some("undisclosed"),
                _ => None,
            };
            return Some(vec![
                ("queue_position", labelled(label, info.position.0.into())),
                ("queue_priority", json!(info.priority)),
            ]);
        }
        Field::TrackInfo(track) => {
            return Some(vec![
                ("track_queueing", json!(track.queueing)),
                ("participant_type", json!(track.participant_type)),
                ("track_references", track.references.iter().collect()),
            ]);
        }
        Field::GrantedParty(uri) => ("granted_party", json!(uri)),
        Field::Permission(permitted) => ("may_request", json!(permitted)),
        Field::User(uri) => ("user", json!(uri)),
        Field::QueueSize(size) => ("queue_size", json!(size)),
        Field::Sequence(number) => ("sequence", json!(number.0)),
        Field::QueuedUser(uri) => ("queued_user", json!(uri)),
        Field::Source(source) => ("source", json!(source_name(source))),
        Field::MessageType(kind) => ("acknowledges", json!(kind.to_string())),
        Field::Indicator(indicator) => {
            let set = FLAGS.iter().filter(|(flag, _)| indicator.contains(*flag));
            ("indicator", set.map(|&(_, name)| name).collect())
        }
        Field::Ssrc(ssrc) => ("ssrc", json!(ssrc.0)),
        Field::GrantedUsers(uris) => ("granted_users", uris.iter().collect()),
        Field::Ssrcs(ssrcs) => ("ssrcs", ssrcs.iter().map(|ssrc| ssrc.0).collect()),
        Field::FunctionalAlias(uri) => ("functional_alias", json!(uri)),
        Field::FunctionalAliases(uris) => ("functional_aliases", uris.iter().collect()),
        Field::Location(place) => ("location", location(place)),
        Field::Locations(places) => ("locations", places.iter().map(location).collect()),
        Field::QueuePurpose(purpose) => ("purpose", json!(purpose_name(purpose))),
        Field::QueuedUsers(uris) => ("queued_users", uris.iter().collect()),
        Field::CancelResult(result) => ("result", labelled(result_name(result), result.0)),
        Field::MediaFlow(MediaFlow::Stop) => ("media_flow", json!("stop")),
        Field::MediaFlow(MediaFlow::Resume) => ("media_flow", json!("resume")),
        Field::RevokeUser(uri) => ("revoke_user", json!(uri)),
        Field::Unknown(_) => return Some(Vec::new()),
    };
    Some(vec![(name, value)])
}

fn source_name(source: Source) -> &'static str {
    match source {
        Source::Client => "client",
        Source::Participating => "participating",
        Source::Controlling => "controlling",
        Source::NonControlling => "non_controlling",
    }
}

fn purpose_name(purpose: QueuePurpose) -> &'static str {
    match purpose {
        QueuePurpose::CancelRequest => "cancel_request",
        QueuePurpose::CancelResult => "cancel_result",
        QueuePurpose::CancelNotification => "cancel_notification",
    }
}

fn result_name(result: CancelResult) -> Option<&'static str> {
    match result {
        CancelResult::DONE => Some("done"),
        CancelResult::QUEUE_EMPTY => Some("queue_empty"),
        CancelResult::NOT_QUEUED => Some("not_queued"),
        CancelResult::PARTLY_DONE => Some("partly_done"),
        _ => None,
    }
}

fn location(location: Location) -> Value {
    match location {
        Location::NotProvided => json!("not_provided"),
        Location::Ecgi { plmn, cell } => json!({"plmn": plmn.to_string(), "cell": cell}),
        Location::TrackingArea { plmn, code } => {
            json!({"plmn": plmn.to_string(), "tracking_area": code})
        }
        Location::Plmn(plmn) => json!({"plmn": plmn.to_string()}),
        Location::MbmsServiceArea(area) => json!({"mbms_service_area": area}),
        Location::MbsfnArea(area) => json!({"mbsfn_area": area}),
        Location::Coordinates {
            latitude,
            longitude,
        } => {
            json!({"coded_latitude": latitude, "coded_longitude": longitude})
        }
        Location::Altitude(altitude) => json!({"coded_altitude": altitude}),
    }
}
