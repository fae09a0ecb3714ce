//! Turns a subchannel control message into named values.

use serde_json::json;

use super::{Message, Values};
use crate::floor::frame::{App, AppName, RawField};
use crate::floor::mcmc::{Field, Mapping, Protocol};

const ANNOUNCEMENT: u8 = 3;

pub(super) fn decode(protocol: Protocol, app: App, message: &mut Message) {
    message.set_name(protocol.message_name(app.subtype), app);
    // The further TMGIs of a Session Announcement have no field ID, and so cannot be told apart.
    let is_session_announcement = protocol == Protocol::Mcsc && app.subtype == ANNOUNCEMENT;
    let readable = if is_session_announcement {
        1
    } else {
        usize::MAX
    };
    message.add_fields(app.fields().take(readable), |raw| {
        values(protocol, app.name, raw)
    });
}

fn values(protocol: Protocol, name: AppName, raw: RawField) -> Values {
    Some(match Field::parse(name, raw)? {
        Field::Subchannel(mapping) => return subchannel_values(protocol, mapping),
        Field::Tmgi(tmgi) => vec![("tmgi", json!(hex::encode(tmgi.octets())))],
        Field::Group(uri) => vec![("group", json!(uri))],
        Field::Monitoring(active) => vec![("monitoring", json!(active))],
        Field::Unknown(_) => vec![],
    })
}

fn subchannel_values(protocol: Protocol, mapping: Mapping) -> Values {
    let Mapping {
        subchannel, lines, ..
    } = mapping;
    let mut values = vec![
        ("media", json!(subchannel.media)),
        ("floor", json!(subchannel.control(protocol))),
        ("audio_line", json!(lines.audio)),
        ("floor_line", json!(lines.floor)),
    ];
    if protocol.is_video() {
        values.push(("video", json!(subchannel.video())));
        values.push(("video_line", json!(lines.video)));
    }
    if let Some(fec) = mapping.fec {
        values.push(("fec_port", json!(fec.port)));
        values.push(("fec_line", json!(fec.line)));
    }
    if let Some(ssrc) = mapping.control_ssrc {
        values.push(("control_ssrc", json!(format!("{:#010x}", ssrc.0))));
    }
    Some(values)
}

#[cfg(test)]
mod tests {
    fn shown(packet: &str) -> String {
        let message = super::super::decode(&hex::decode(packet.replace(' ', "")).unwrap());
        assert_eq!(message.problem, None);
        let fields = message
            .fields
            .iter()
            .map(|it| format!(" {}={}", it.name, it.value));
        let fields: String = fields.collect();
        format!(
            "{} {}{}",
            message.protocol,
            message.name,
            fields.replace('"', "")
        )
    }

    #[test]
    fn mcvideo_on_mbms() {
        assert_eq!(
            shown(
                "80cc0009 11111111 4d435633 001a3124 00000000 0000138c 0000138e 0000138a 00001390 ef010102"
            ),
            "MCV3 Map Group To Bearer media=239.1.1.2:5002 floor=239.1.1.2:5004 audio_line=1 \
             floor_line=2 video=239.1.1.2:5006 video_line=3 fec_port=5008 fec_line=4"
        );
    }

    #[test]
    fn both_services_on_mbs() {
        assert_eq!(
            shown("81cc0007 11111111 4d435343 00121200 0000138c 11111111 0000138a ef010102"),
            "MCSC Unmap Group From Session Stream media=239.1.1.2:5002 floor=239.1.1.2:5004 \
             audio_line=1 floor_line=2 control_ssrc=0x11111111"
        );
        assert_eq!(
            shown("82cc0005 11111111 4d435635 020a7369 703a6740 782e696f"),
            "MCV5 MBS Application Paging group=sip:g@x.io"
        );
        assert_eq!(
            shown("83cc0005 4d435343 01060000 0100f110 00000200 f1100000"),
            "MCSC Session Announcement tmgi=00000100f110"
        );
    }
}
