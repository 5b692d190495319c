//! The C library's own functions, where Rust's may differ from them in the last bit.

unsafe extern "C" {
    pub(crate) safe fn acosh(number: f64) -> f64;
    pub(crate) safe fn asinh(number: f64) -> f64;
    pub(crate) safe fn atanh(number: f64) -> f64;
}
