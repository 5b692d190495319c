//! SQLite's math functions. Distributions build them in, so schemas use them and a copy needs them too. The bundled
//! SQLite has them only by a compiler flag, which a package cannot set for `cargo install`.

use std::f64::consts::PI;

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};

use crate::base::os::math::{acosh, asinh, atanh};

type Unary = fn(f64) -> f64;
type Binary = fn(f64, f64) -> f64;

/// These give an integer back as it is.
const ROUNDING: &[(&str, Unary)] =
    &[("ceil", f64::ceil), ("ceiling", f64::ceil), ("floor", f64::floor), ("trunc", f64::trunc)];
/// NaN becomes NULL.
const UNARY: &[(&str, Unary)] = &[
    ("acos", f64::acos),
    ("acosh", |x| acosh(x)),
    ("asin", f64::asin),
    ("asinh", |x| asinh(x)),
    ("atan", f64::atan),
    ("atanh", |x| atanh(x)),
    ("cos", f64::cos),
    ("cosh", f64::cosh),
    ("degrees", |x| x * (180.0 / PI)),
    ("exp", f64::exp),
    ("ln", |x| positive(x).ln()),
    ("log", |x| positive(x).log10()),
    ("log10", |x| positive(x).log10()),
    ("log2", |x| positive(x).log2()),
    ("radians", |x| x * (PI / 180.0)),
    ("sin", f64::sin),
    ("sinh", f64::sinh),
    ("sqrt", f64::sqrt),
    ("tan", f64::tan),
    ("tanh", f64::tanh),
];
const BINARY: &[(&str, Binary)] = &[
    ("atan2", f64::atan2),
    ("log", |base, x| positive(x).ln() / positive(base.ln())),
    ("mod", |x, y| x % y),
    ("pow", f64::powf),
    ("power", f64::powf),
];

fn positive(number: f64) -> f64 {
    if number > 0.0 { number } else { f64::NAN }
}

/// An argument as an integer or a real, if it is a number or text that spells one.
fn number(context: &Context<'_>, index: usize) -> Option<Result<i64, f64>> {
    match context.get_raw(index) {
        ValueRef::Integer(integer) => Some(Ok(integer)),
        ValueRef::Real(real) => Some(Err(real)),
        ValueRef::Text(bytes) => {
            let text = str::from_utf8(bytes.trim_ascii())
                .ok()
                .filter(|text| text.bytes().all(|byte| b"0123456789+-.eE".contains(&byte)))?;
            text.parse().map(Ok).or_else(|_| text.parse().map(Err)).ok()
        }
        ValueRef::Null | ValueRef::Blob(_) => None,
    }
}

fn real(context: &Context<'_>, index: usize) -> Option<f64> {
    Some(number(context, index)?.map_or_else(|real| real, |integer| integer as f64))
}

pub(super) fn register(connection: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_INNOCUOUS;
    for &(name, round) in ROUNDING {
        let rounded =
            move |number: Result<i64, f64>| number.map_or_else(|real| Value::Real(round(real)), Value::Integer);
        connection.create_scalar_function(name, 1, flags, move |context| Ok(number(context, 0).map(rounded)))?;
    }
    for &(name, function) in UNARY {
        connection.create_scalar_function(name, 1, flags, move |context| Ok(real(context, 0).map(function)))?;
    }
    for &(name, function) in BINARY {
        connection.create_scalar_function(name, 2, flags, move |context| {
            Ok(real(context, 0).zip(real(context, 1)).map(|(x, y)| function(x, y)))
        })?;
    }
    connection.create_scalar_function("pi", 0, flags, |_| Ok(PI))
}
