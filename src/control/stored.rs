//! Declares the stored form of a document, apart from its form in the API.
//!
//! A record names every field of its document, so a new field does not compile until somebody has
//! decided whether and how it is stored. Records pass over fields that they do not know.

/// Declares a record, and conversions to and from its document. A field is converted with
/// [`Into`], or with the function after `as`. Those in `omit` are not stored.
macro_rules! record {
    (
        $(#[$attribute:meta])*
        struct $name:ident for $document:ident {
            $($(#[$field_attribute:meta])* $field:ident: $type:ty $(as $convert:ident)?,)*
        }
        $(omit { $($omitted:ident),* })?
    ) => {
        $(#[$attribute])*
        #[derive(serde::Serialize, serde::Deserialize)]
        pub(crate) struct $name {
            $($(#[$field_attribute])* $field: $type,)*
        }

        impl From<$document> for $name {
            fn from(document: $document) -> Self {
                let $document { $($field,)* $($($omitted: _,)*)? } = document;
                Self { $($field: record!(@convert $field $($convert)?),)* }
            }
        }

        impl From<$name> for $document {
            fn from(record: $name) -> Self {
                let $name { $($field,)* } = record;
                Self {
                    $($field: record!(@convert $field $($convert)?),)*
                    $($($omitted: Default::default(),)*)?
                }
            }
        }
    };
    (@convert $field:ident) => { $field.into() };
    (@convert $field:ident $convert:ident) => { $convert($field) };
}
pub(super) use record;

pub(super) fn optional<A: Into<B>, B>(value: Option<A>) -> Option<B> {
    value.map(Into::into)
}

pub(super) fn boxed<A: Into<B>, B>(value: Option<Box<A>>) -> Option<Box<B>> {
    value.map(|value| Box::new((*value).into()))
}

pub(super) fn each<A: Into<B>, B>(values: Vec<A>) -> Vec<B> {
    values.into_iter().map(Into::into).collect()
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
