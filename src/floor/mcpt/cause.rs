//! Why a request is denied or a grant revoked.

/// The Reject Cause field (TS 24.380 8.2.3.4). The code's meaning depends on the message type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RejectCause<'a> {
    pub code: u16,
    /// Empty when the sender gave none.
    pub phrase: &'a str,
}

macro_rules! causes {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $code:literal, $label:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($variant = $code,)*
        }

        impl $name {
            pub const ALL: [Self; [$($code),*].len()] = [$(Self::$variant),*];

            pub fn code(self) -> u16 {
                self as u16
            }

            pub fn from_code(code: u16) -> Option<Self> {
                Self::ALL.into_iter().find(|cause| cause.code() == code)
            }

            /// A stable name for metrics and events.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)*
                }
            }
        }

        impl From<$name> for RejectCause<'_> {
            fn from(cause: $name) -> Self {
                Self { code: cause.code(), phrase: "" }
            }
        }
    };
}

causes! {
    /// The causes of Floor Deny (8.2.6.2).
    DenyCause {
        FloorTaken = 1, "floor_taken";
        InternalError = 2, "internal_error";
        OnlyParticipant = 3, "only_participant";
        RetryAfter = 4, "retry_after";
        ReceiveOnly = 5, "receive_only";
        NoResources = 6, "no_resources";
        QueueFull = 7, "queue_full";
        Other = 255, "other";
    }
}

causes! {
    /// The causes of Floor Revoke (8.2.10.2).
    RevokeCause {
        OnlyParticipant = 1, "only_participant";
        TalkedTooLong = 2, "talked_too_long";
        NoPermission = 3, "no_permission";
        Preempted = 4, "preempted";
        NoResources = 6, "no_resources";
        ByAnotherClient = 7, "by_another_client";
        Other = 255, "other";
    }
}
