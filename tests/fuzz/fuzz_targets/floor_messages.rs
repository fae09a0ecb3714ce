//! Floor, transmission and subchannel control datagrams. Whatever decodes must encode to something that
//! decodes the same.
#![no_main]

use mcx_gateway::internal::{
    floor::{
        frame::App,
        mcmc::{self, BearerMessage, Field, Protocol, Tmgi},
        mcpt, mcvideo,
    },
    lab::floor_messages,
};

fn check_subchannel_control(app: App) {
    let Some(protocol) = Protocol::named(app.name) else {
        return;
    };
    let tmgi = Tmgi::new(&[0, 0, 1]).unwrap();
    for field in mcmc::fields(app) {
        let Field::Subchannel(mapping) = field else {
            continue;
        };
        let map = BearerMessage::Map(&tmgi, mapping);
        let encoded = map.encode(protocol, "sip:g@example.org", app.ssrc).unwrap();
        let again = mcmc::fields(App::parse(&encoded).unwrap()).last();
        assert_eq!(again, Some(field));
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some(app) = App::parse(data) {
        check_subchannel_control(app);
    }
    for message in mcvideo::messages(data) {
        let fields: Vec<_> = message.fields().collect();
        let other = mcvideo::Coding {
            video_ssrc_id: mcvideo::VideoSsrcId::Decimal,
            result: mcvideo::ResultCoding::FirstOctet,
        };
        for coding in [mcvideo::Coding::default(), other] {
            let kind = message.kind;
            let encoded = mcvideo::encode(kind, message.ack_required, message.ssrc, coding, &fields);
            if let Ok(encoded) = encoded {
                let again = mcvideo::messages(&encoded).next().unwrap();
                assert_eq!(again.kind, kind);
                assert_eq!(again.fields().collect::<Vec<_>>(), fields);
            }
        }
    }
    for message in floor_messages(data) {
        let fields: Vec<_> = message.fields().collect();
        let Ok(encoded) = mcpt::encode(message.kind, message.ack_required, message.ssrc, &fields)
        else {
            continue;
        };
        let again = floor_messages(&encoded).next().unwrap();
        assert_eq!(
            (again.kind, again.fields().collect::<Vec<_>>()),
            (message.kind, fields)
        );
    }
});
