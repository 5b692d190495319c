//! The values on which the versions of SQLite agree, for each conversion and built-in function.
//!
//! Each rule admits only values for which the methods of old and new versions must give one result. All else is
//! unproven, which does not mean that it differs.

mod dates;
mod json;
mod numbers;

use rusqlite::Connection;

pub(super) use self::numbers::is_plain_number;
use crate::change::{Encoding, Value};
use crate::sqlite::Parameter;

/// The rules that are no functions, as a refusal words them.
pub(super) mod rule {
    pub const TEXT: &str = "making text of";
    pub const NUMBER: &str = "reading a number from";
    pub const AFFINITY: &str = "applying numeric affinity to";
}

/// Whether every SQLite gives the same result for a conversion or function of these values.
pub(super) fn holds(rule: &str, values: &[Value<'_>]) -> bool {
    let all = |test: fn(&Value<'_>) -> bool| values.iter().all(test);
    let is_blob = |value: &Value<'_>| matches!(value, Value::Blob(bytes) if !bytes.is_empty());
    let is_empty = |value: &Value<'_>| matches!(value, Value::Text(bytes) if bytes.is_empty());
    match (rule, values) {
        (rule::TEXT, _) => all(numbers::prints_alike),
        (rule::NUMBER, _) => all(|value| numbers::read(value).is_some()),
        (rule::AFFINITY, _) => all(numbers::converts_alike),
        ("round", [Value::Null, ..] | [_, Value::Null]) => true,
        // Older versions add a half, and the sum for the real just below it is 1.
        ("round", [number] | [number, Value::Integer(0)]) => {
            numbers::read(number).is_some_and(|number| number.abs() != 0.5f64.next_down())
        }
        ("round", [number, Value::Integer(places)]) => {
            numbers::read(number).is_some_and(|number| numbers::rounds_alike(number, *places))
        }
        ("quote", [real @ Value::Real(number)]) => {
            numbers::prints_alike(real) && is_plain_number(&format!("{number:e}"))
        }
        ("log" | "log10" | "log2", _) => numbers::logarithm_is_alike(rule, values),
        ("printf" | "format", [Value::Text(format), rest @ ..]) => numbers::formats_alike(format, rest),
        ("length", [Value::Blob(_)]) | ("quote", [Value::Blob(_)]) => true,
        ("instr", _) if values.iter().all(is_blob) => true,
        ("substr" | "substring", [text, places @ ..]) => {
            (is_blob(text) || has_plain_characters(text)) && places.iter().all(|place| is_within(place, -(1 << 30)))
        }
        ("replace", [_, pattern, _]) if is_empty(pattern) => false,
        ("concat_ws", [_, rest @ ..]) if rest.iter().any(is_empty) => false,
        ("concat_ws" | "glob" | "instr" | "length" | "like" | "ltrim" | "quote" | "replace" | "rtrim", _)
        | ("soundex" | "trim" | "unhex" | "unicode", _) => all(has_plain_characters),
        ("char", _) => all(|code| matches!(code, Value::Integer(1..0xd800 | 0x1_0000..0x11_0000))),
        ("date" | "datetime" | "julianday" | "strftime" | "time" | "unixepoch", _) => dates::holds(rule, values),
        _ => json::holds(rule, values),
    }
}

/// Whether it is NULL, or an integer that is no further from 0 than `lowest`.
fn is_within(value: &Value<'_>, lowest: i64) -> bool {
    matches!(value, Value::Null) || matches!(value, Value::Integer(number) if (lowest..-lowest).contains(number))
}

/// Text that is valid and has no NUL.
fn plain_text<'a>(value: &'a Value<'_>) -> Option<&'a str> {
    let Value::Text(bytes) = value else { return None };
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

fn has_plain_characters(value: &Value<'_>) -> bool {
    match value {
        Value::Null | Value::Integer(_) | Value::Real(_) => numbers::prints_alike(value),
        _ => plain_text(value).is_some(),
    }
}

/// The text that the bundled SQLite gives for a query. `None` if it fails.
fn ask_bundled(sql: &str, values: &[&Value<'_>]) -> Option<Option<String>> {
    thread_local!(static SCRATCH: Option<Connection> = Connection::open_in_memory().ok());
    let parameters = rusqlite::params_from_iter(values.iter().map(|value| Parameter(value, Encoding::Utf8)));
    SCRATCH.with(|scratch| scratch.as_ref()?.prepare_cached(sql).ok()?.query_row(parameters, |row| row.get(0)).ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sqlite::{ask_all, owned_value};

    /// Each case is a rule, and its values as SQL.
    fn assert_all(expected: bool, cases: &[(&str, &str)]) {
        let connection = Connection::open_in_memory().unwrap();
        for (rule, values) in cases {
            let read = |row: &rusqlite::Row<'_>| -> rusqlite::Result<Vec<_>> {
                (0..row.as_ref().column_count()).map(|place| row.get_ref(place).map(owned_value)).collect()
            };
            let row = ask_all(&connection, &format!("SELECT {values}"), [], read).unwrap().remove(0);
            assert_eq!(holds(rule, &row), expected, "{rule}: {values}");
        }
    }

    #[test]
    fn ordinary_values_are_proven() {
        assert_all(
            true,
            &[
                (rule::TEXT, "19.99, 100.0, 0.0, -1.5e-7, 7, 'a', NULL"),
                (rule::NUMBER, "'19.99', ' 12 apples', 'none', '', '1e3', 0.1 + 0.2"),
                (rule::AFFINITY, "'2024-01-31', '12e45678-9abc', '7'"),
                ("round", "19.99 * 1.2, 2"),
                ("round", "0.125, 2"),
                ("round", "2.5"),
                ("printf", "'%05d-%s %.2f%%', 7, 'a', 19.999"),
                ("substr", "'zoë', -2, 1"),
                ("date", "'2024-02-29 23:10:59.999999+01:00'"),
                ("date", "1700000000, 'unixepoch', 'start of month', '-1 day'"),
                ("date", "'soon'"),
                ("strftime", "'%Y-%m', '2024-01-31T10:00Z'"),
                ("json_extract", r#"'{"name": "Zo\u00eb", "a": [1.5]}', '$.name', '$.a[0]'"#),
                ("->>", r#"'{"name": 1e-300, "n": 2}', 'n'"#),
                ("json_valid", "'{a:1}'"),
                ("log", "2, 8"),
            ],
        );
    }

    #[test]
    fn values_on_which_versions_differ_are_not() {
        assert_all(
            false,
            &[
                (rule::TEXT, "0.1 + 0.2"),
                (rule::TEXT, "1e15"),
                (rule::NUMBER, "'1.7976931348623157e308'"),
                (rule::NUMBER, "'0.1234567890123456789012'"),
                (rule::AFFINITY, "'12' || char(0) || 'a'"),
                (rule::NUMBER, "'-Inf'"),
                ("round", "0.015, 2"),
                ("round", "0.49999999999999994"),
                ("printf", "'%.2f', 2.675"),
                ("printf", "'%.20f', 0.1"),
                ("printf", "'%g', 0.1"),
                ("length", "CAST(x'80ff' AS TEXT)"),
                ("like", "x'61', 'a'"),
                ("date", "'2023-02-31'"),
                ("datetime", "'2024-01-01 23:59:59.9999'"),
                ("date", "'2024-01-31', '+1 month', 'floor'"),
                ("strftime", "'%F', '2024-01-31'"),
                ("json_extract", "'{a:1}', '$.a'"),
                ("json_extract", r#"'{"\u0061":1}', '$.a'"#),
                ("json_extract", r#"'{"a":"x\u0000y"}', '$.a'"#),
                ("json_extract", r#"'{"a":1e-300}', '$.a'"#),
                ("json_valid", "NULL"),
                ("log10", "1000"),
                ("a_function_of_the_future", "1"),
            ],
        );
    }
}
