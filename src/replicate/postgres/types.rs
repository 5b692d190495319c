//! The type mapping, and values as PostgreSQL's text.
//!
//! The server refuses most of what does not fit. What it would round or cut off in silence is refused here.

use std::fmt::Write;

use crate::change::Value;

/// A value as text; `None` is NULL.
pub(super) type Cell = Option<String>;

/// What a column of a given type can hold exactly.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Capacity {
    Integer,
    Double,
    Single,
    Numeric {
        scale: Option<i32>,
    },
    Text {
        length_max: Option<usize>,
    },
    Bytes,
    /// Whatever the server makes of the text.
    Other,
}

/// The type that a new column gets, from its SQLite affinity and its declared type.
pub(super) fn mapped(affinity: &str, declared: &str) -> &'static str {
    let has = |word| declared.to_ascii_uppercase().contains(word);
    match affinity {
        "INTEGER" => "int8",
        "REAL" => "float8",
        "BLOB" if has("BLOB") => "bytea",
        "NUMERIC" if has("BOOL") => "int8",
        "NUMERIC" if has("NUM") || has("DEC") => "numeric",
        _ => "text",
    }
}

impl Capacity {
    /// `name` and `modifier` are `typname` and `atttypmod` in the server's catalogue.
    pub(super) fn of(name: &str, modifier: i32) -> Self {
        let modifier = (modifier >= 4).then(|| modifier - 4);
        match name {
            "int2" | "int4" | "int8" => Self::Integer,
            "float8" => Self::Double,
            "float4" => Self::Single,
            // The scale is the low 11 bits, with a sign.
            "numeric" => Self::Numeric { scale: modifier.map(|modifier| ((modifier & 0x7ff) ^ 0x400) - 0x400) },
            "text" | "varchar" | "bpchar" => Self::Text { length_max: modifier.map(|length| length as usize) },
            "bytea" => Self::Bytes,
            _ => Self::Other,
        }
    }

    /// The error says why the value does not fit.
    pub(super) fn encode(self, value: &Value<'_>) -> Result<Cell, &'static str> {
        let text = match (value, self) {
            (Value::Null, _) => return Ok(None),
            (Value::Blob(bytes) | Value::Text(bytes) | Value::Utf16(bytes), Self::Bytes) => {
                return Ok(Some(hex(bytes)));
            }
            (Value::Blob(_), _) => return Err("a blob needs a bytea column"),
            (Value::Integer(number), _) => number.to_string(),
            (Value::Real(number), Self::Integer | Self::Numeric { .. }) => number.to_string(),
            (Value::Real(number), _) => format!("{number:?}"),
            (Value::Text(bytes), _) if bytes.contains(&0) => return Err("PostgreSQL's text cannot hold a NUL"),
            (Value::Text(bytes), _) if let Ok(text) = str::from_utf8(bytes) => text.to_owned(),
            (Value::Text(_) | Value::Utf16(_), _) => return Err("it is not valid Unicode"),
        };
        let survives = match (self, value) {
            (Self::Bytes, _) => return Ok(Some(hex(text.as_bytes()))),
            (Self::Text { length_max: Some(length) }, _) if text.chars().count() > length => {
                return Err("it is too long");
            }
            (Self::Double, Value::Integer(number)) => *number as f64 as i128 == i128::from(*number),
            (Self::Single, Value::Integer(number)) => *number as f32 as i128 == i128::from(*number),
            (Self::Single, _) => {
                text.parse::<f64>().ok().is_none_or(|number| (number as f32).to_string().parse() == Ok(number))
            }
            (Self::Numeric { scale: Some(scale) }, _) => fits_scale(&text, scale),
            _ => true,
        };
        if survives { Ok(Some(text)) } else { Err("it would be rounded") }
    }
}

/// Whether a decimal number has no digit but 0 after `scale` places.
fn fits_scale(number: &str, scale: i32) -> bool {
    let (digits, exponent) = number.trim().split_once(['e', 'E']).unwrap_or((number.trim(), "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let places = fraction.len() as i64 - i64::from(exponent.parse::<i32>().unwrap_or(0));
    let excess = usize::try_from(places - i64::from(scale)).unwrap_or(0);
    whole.bytes().chain(fraction.bytes()).rev().take(excess).all(|digit| !matches!(digit, b'1'..=b'9'))
}

fn hex(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(2 + 2 * bytes.len());
    text.push_str("\\x");
    text.extend(
        bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).filter_map(|digit| char::from_digit(digit.into(), 16)),
    );
    text
}

/// A cell as an SQL constant, whatever `standard_conforming_strings` says.
pub(super) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// Adds a row in the text format of COPY.
pub(super) fn copy_line(row: &[Cell], lines: &mut String) {
    for (index, cell) in row.iter().enumerate() {
        let mut rest = cell.as_deref().unwrap_or_default();
        while let Some(at) = rest.bytes().position(|byte| matches!(byte, b'\\' | b'\n' | b'\r' | b'\t')) {
            let _ = write!(lines, "{}{}", &rest[..at], rest.as_bytes()[at].escape_ascii());
            rest = &rest[at + 1..];
        }
        lines.push_str(if cell.is_some() { rest } else { "\\N" });
        lines.push(if index + 1 < row.len() { '\t' } else { '\n' });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_rounded_or_cut_off() {
        let (money, hundreds) =
            (Capacity::of("numeric", (10 << 16 | 2) + 4), Capacity::of("numeric", (10 << 16 | 0x7fe) + 4));
        let text = |text: &'static str| Value::Text(text.as_bytes().into());
        for (capacity, value, fits) in [
            (money, Value::Real(0.99), true),
            (money, Value::Real(0.1 + 0.2), false),
            (money, text("1.2300"), true),
            (money, text("1e-3"), false),
            (hundreds, Value::Integer(1200), true),
            (hundreds, Value::Integer(1250), false),
            (Capacity::Single, Value::Real(0.1), true),
            (Capacity::Single, Value::Real(0.123_456_789), false),
            (Capacity::Double, Value::Integer(i64::MAX), false),
            (Capacity::Double, Value::Integer(1 << 53), true),
            (Capacity::of("varchar", 3 + 4), text("äöü"), true),
            (Capacity::of("varchar", 3 + 4), text("abc "), false),
            (Capacity::of("text", -1), text("a\0b"), false),
            (Capacity::Bytes, text("a\0b"), true),
        ] {
            assert_eq!(capacity.encode(&value).is_ok(), fits, "{value} in {capacity:?}");
        }
    }
}
