//! SQL values, with their storage class and bits kept exactly.

use std::borrow::Cow;

/// One value of a row. Two values are equal when their class and their bits are.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Value<'a> {
    /// NULL.
    Null,
    /// An integer.
    Integer(i64),
    /// A floating-point number; never NaN.
    Real(f64),
    /// Text, meant as UTF-8. SQLite does not check that it is.
    Text(Cow<'a, [u8]>),
    /// Text from a UTF-16 database that would not survive a round trip through UTF-8, little-endian.
    Utf16(Cow<'a, [u8]>),
    /// A blob.
    Blob(Cow<'a, [u8]>),
}

impl Value<'_> {
    /// The same value, with bytes of its own.
    pub(crate) fn to_static(&self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Integer(number) => Value::Integer(*number),
            Self::Real(number) => Value::Real(*number),
            Self::Text(bytes) => Value::Text(bytes.to_vec().into()),
            Self::Utf16(bytes) => Value::Utf16(bytes.to_vec().into()),
            Self::Blob(bytes) => Value::Blob(bytes.to_vec().into()),
        }
    }

    /// The same value, borrowed from this one.
    pub(crate) fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Integer(number) => Value::Integer(*number),
            Self::Real(number) => Value::Real(*number),
            Self::Text(bytes) => Value::Text(Cow::Borrowed(bytes)),
            Self::Utf16(bytes) => Value::Utf16(Cow::Borrowed(bytes)),
            Self::Blob(bytes) => Value::Blob(Cow::Borrowed(bytes)),
        }
    }
}

impl PartialEq for Value<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Integer(left), Self::Integer(right)) => left == right,
            (Self::Real(left), Self::Real(right)) => left.to_bits() == right.to_bits(),
            (Self::Text(left), Self::Text(right))
            | (Self::Utf16(left), Self::Utf16(right))
            | (Self::Blob(left), Self::Blob(right)) => left == right,
            _ => false,
        }
    }
}

/// How much of a long value a message shows.
const SHOWN_BYTES: usize = 60;

/// Prints as an SQL literal, cut short if it is long. For people, not for SQLite.
impl std::fmt::Display for Value<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Text(bytes) | Self::Utf16(bytes) | Self::Blob(bytes)) = self else {
            return match self {
                Self::Integer(number) => write!(formatter, "{number}"),
                Self::Real(number) => write!(formatter, "{number:?}"),
                _ => formatter.write_str("NULL"),
            };
        };
        let shown = &bytes[..bytes.len().min(SHOWN_BYTES)];
        if let Self::Text(_) = self {
            write!(formatter, "'{}'", String::from_utf8_lossy(shown).replace('\'', "''"))?;
        } else {
            formatter.write_str("x'")?;
            shown.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))?;
            formatter.write_str("'")?;
        }
        if shown.len() < bytes.len() { write!(formatter, "...({} bytes)", bytes.len()) } else { Ok(()) }
    }
}
