//! Why a request is denied or a grant revoked.

/// The Reject Cause field (TS 24.380 8.2.3.4). The code's meaning depends on the message type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RejectCause<'a> {
    /// The code of a [`DenyCause`] or a [`RevokeCause`].
    pub code: u16,
    /// A remark for people. It is empty when the sender gave none.
    pub phrase: &'a str,
}

macro_rules! causes {
    ($(#[$doc:meta])* $name:ident {
        $($(#[$variant_doc:meta])* $variant:ident = $code:literal, $label:literal;)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* $variant = $code,)*
        }

        impl $name {
            pub(crate) const ALL: [Self; [$($code),*].len()] = [$(Self::$variant),*];

            /// The code on the wire.
            pub fn code(self) -> u16 {
                self as u16
            }

            /// The cause with this code, or `None` if the code is unassigned.
            pub fn from_code(code: u16) -> Option<Self> {
                Self::ALL.into_iter().find(|cause| cause.code() == code)
            }

            /// A stable name for metrics and events.
            pub(crate) fn label(self) -> &'static str {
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
        /// Another client has the floor.
        FloorTaken = 1, "floor_taken";
        /// The server has failed.
        InternalError = 2, "internal_error";
        /// Nobody else is in the call.
        OnlyParticipant = 3, "only_participant";
        /// The client must wait before it asks again.
        RetryAfter = 4, "retry_after";
        /// The client may only listen.
        ReceiveOnly = 5, "receive_only";
        /// The server lacks resources.
        NoResources = 6, "no_resources";
        /// The queue has no room.
        QueueFull = 7, "queue_full";
        /// Any other reason.
        Other = 255, "other";
    }
}

causes! {
    /// The causes of Floor Revoke (8.2.10.2).
    RevokeCause {
        /// Nobody else is left in the call.
        OnlyParticipant = 1, "only_participant";
        /// The talk burst has reached its time limit.
        TalkedTooLong = 2, "talked_too_long";
        /// The client sends media without having the floor.
        NoPermission = 3, "no_permission";
        /// A request of higher priority takes the floor.
        Preempted = 4, "preempted";
        /// The server lacks resources.
        NoResources = 6, "no_resources";
        /// Another client has asked for the revocation.
        ByAnotherClient = 7, "by_another_client";
        /// Any other reason.
        Other = 255, "other";
    }
}

#[cfg(feature = "daemon")]
pub(crate) use causes;
