//! SRTP, SRTCP and MB2-U as they come off the wire, and the round trip of any clear packet.
#![no_main]

use std::num::NonZeroU16;

use mcx_gateway::internal::{
    keys::{CsbId, KeyId, Mki, MkiForm, Secret},
    mbms::mb2u::InnerPacket,
    srtp::{
        PacketBuffer, Roc, SessionKey, SrtcpIndex, rtcp,
        rtp::{self, Layout},
    },
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    InnerPacket::parse(data);
    let Ok(original) = PacketBuffer::try_from(data) else {
        return;
    };
    let key = SessionKey::new(&Secret::new([1; 16]), Secret::new([2; 12]));
    for (form, rate) in [
        (MkiForm::Short, 0),
        (MkiForm::Short, 1),
        (MkiForm::Long, 0),
        (MkiForm::Long, 3),
    ] {
        let (layout, mki) = (
            Layout {
                mki: form,
                roc_rate: NonZeroU16::new(rate),
            },
            Mki::new(form, KeyId(1), CsbId(2)),
        );
        let mut packet = original.clone();
        if let Ok(sealed) = rtp::Sealed::parse(data, layout) {
            let _ = sealed.open(&key, Roc(0), &mut packet);
        }
        if let Ok(sealed) = rtcp::Sealed::parse(data, form) {
            let _ = sealed.open(&key, &mut packet);
        }
        packet.clone_from(&original);
        if rtp::protect(&key, layout, mki, Roc(7), &mut packet).is_ok() {
            assert_eq!(
                rtp::Sealed::parse(&packet, layout)
                    .unwrap()
                    .open(&key, Roc(7), &mut packet)
                    .unwrap(),
                data
            );
        }
        packet.clone_from(&original);
        if rtcp::is_rtcp(data)
            && rtcp::protect(&key, mki, SrtcpIndex::new(7).unwrap(), &mut packet).is_ok()
        {
            assert_eq!(
                rtcp::Sealed::parse(&packet, form)
                    .unwrap()
                    .open(&key, &mut packet)
                    .unwrap(),
                data
            );
        }
    }
});
