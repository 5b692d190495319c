//! SQLite's record format, and the order of its values.

use std::borrow::Cow;
use std::cmp::Ordering;

use byteorder::{BE, ByteOrder, LE};

use crate::change::{Encoding, Value};

#[inline]
pub(super) fn varint(rest: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for _ in 0..8 {
        let byte = *rest.split_off_first()?;
        number = number << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(number);
        }
    }
    Some(number << 8 | u64::from(*rest.split_off_first()?))
}

/// The fields of a record, with text still in the database's encoding. `None` if it is malformed.
pub(crate) fn fields(record: &[u8]) -> Option<Vec<Value<'_>>> {
    let mut types = record;
    let header_bytes = usize::try_from(varint(&mut types)?).ok()?;
    let (mut types, mut data) = (record.get(record.len() - types.len()..header_bytes)?, &record[header_bytes..]);
    let mut fields = Vec::with_capacity(types.len());
    while !types.is_empty() {
        let mut take = |count: u64| data.split_off(..usize::try_from(count).ok()?);
        fields.push(match varint(&mut types)? {
            0 => Value::Null,
            kind @ 1..=6 => {
                let bytes = take([1, 2, 3, 4, 6, 8][kind as usize - 1])?;
                Value::Integer(BE::read_int(bytes, bytes.len()))
            }
            7 => Some(BE::read_f64(take(8)?)).filter(|number| !number.is_nan()).map_or(Value::Null, Value::Real),
            kind @ (8 | 9) => Value::Integer(kind as i64 - 8),
            10 | 11 => return None,
            kind if kind % 2 == 0 => Value::Blob(take((kind - 12) / 2)?.into()),
            kind => Value::Text(take((kind - 13) / 2)?.into()),
        });
    }
    Some(fields)
}

/// A field as the journal keeps it: text in UTF-8, unless SQLite could not turn that back into the same bytes.
#[inline]
pub(crate) fn transcode(field: Value<'_>, encoding: Encoding) -> Value<'_> {
    match field {
        Value::Text(bytes) if encoding != Encoding::Utf8 => {
            let read = if encoding == Encoding::Utf16Le { LE::read_u16 } else { BE::read_u16 };
            let units: Vec<u16> = bytes.chunks_exact(2).map(read).collect();
            match String::from_utf16(&units) {
                Ok(text) if units.iter().all(|&unit| unit < 0xfffe) => Value::Text(text.into_bytes().into()),
                _ => Value::Utf16(units.iter().flat_map(|unit| unit.to_le_bytes()).collect()),
            }
        }
        other => other,
    }
}

/// Orders two fields as an index with this collation does. An unknown collation is taken as `BINARY`.
pub(super) fn compare(left: &Value<'_>, right: &Value<'_>, collation: &str, encoding: Encoding) -> Ordering {
    let rank = |value: &Value<'_>| match value {
        Value::Null => 0,
        Value::Integer(_) | Value::Real(_) => 1,
        Value::Text(_) | Value::Utf16(_) => 2,
        Value::Blob(_) => 3,
    };
    let mixed = |integer: i64, real: f64| {
        (integer as f64).partial_cmp(&real).unwrap_or(Ordering::Equal).then(i128::from(integer).cmp(&(real as i128)))
    };
    match (left, right) {
        (Value::Integer(left), Value::Integer(right)) => left.cmp(right),
        (Value::Real(left), Value::Real(right)) => left.partial_cmp(right).unwrap_or(Ordering::Equal),
        (Value::Integer(left), Value::Real(right)) => mixed(*left, *right),
        (Value::Real(left), Value::Integer(right)) => mixed(*right, *left).reverse(),
        (Value::Text(left), Value::Text(right)) => {
            fold(left, collation, encoding).cmp(&fold(right, collation, encoding))
        }
        (Value::Blob(left), Value::Blob(right)) => left.cmp(right),
        _ => rank(left).cmp(&rank(right)),
    }
}

/// The bytes that a collation compares.
fn fold<'a>(text: &'a [u8], collation: &str, encoding: Encoding) -> Cow<'a, [u8]> {
    let utf8 = || match transcode(Value::Text(text.into()), encoding) {
        Value::Text(bytes) => bytes.into_owned(),
        _ => text.to_vec(),
    };
    match collation {
        "NOCASE" => utf8().to_ascii_lowercase().into(),
        "RTRIM" => {
            let mut bytes = utf8();
            while bytes.pop_if(|byte| *byte == b' ').is_some() {}
            bytes.into()
        }
        _ => text.into(),
    }
}
