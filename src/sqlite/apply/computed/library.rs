//! Evaluating an expression in the application's own SQLite, loaded as a shared library.
//!
//! The library only ever has databases in memory, so two copies of SQLite never lock one file in one process.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

use rusqlite::ffi::{SQLITE_BLOB, SQLITE_DONE, SQLITE_FLOAT, SQLITE_INTEGER, SQLITE_OK, SQLITE_ROW, SQLITE_TEXT};

use crate::base::{Result, error, fail};
use crate::change::Value;

pub(super) const VARIABLE: &str = "ROLLFORWARD_SQLITE_LIBRARY";
/// `SQLITE_TRANSIENT`: SQLite copies what is bound.
const COPY: isize = -1;

type Handle = *mut c_void;

macro_rules! interface {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {
        pub(super) struct Library {
            $($name: unsafe extern "C" fn($($argument),*) -> $result,)*
            /// Keeps the functions mapped.
            _library: libloading::Library,
        }

        impl Library {
            fn load(path: &OsStr) -> Result<Self, libloading::Error> {
                // SAFETY: the operator has named this library as code to run, and `sqlite3.h` declares these types.
                unsafe {
                    let library = libloading::Library::new(path)?;
                    Ok(Self { $($name: *library.get(concat!("sqlite3_", stringify!($name)))?,)* _library: library })
                }
            }
        }
    };
}

interface! {
    open(*const c_char, *mut Handle) -> c_int;
    close(Handle) -> c_int;
    errmsg(Handle) -> *const c_char;
    prepare_v2(Handle, *const c_char, c_int, *mut Handle, *mut *const c_char) -> c_int;
    step(Handle) -> c_int;
    reset(Handle) -> c_int;
    finalize(Handle) -> c_int;
    bind_null(Handle, c_int) -> c_int;
    bind_int64(Handle, c_int, i64) -> c_int;
    bind_double(Handle, c_int, f64) -> c_int;
    bind_text(Handle, c_int, *const u8, c_int, isize) -> c_int;
    bind_blob(Handle, c_int, *const u8, c_int, isize) -> c_int;
    column_type(Handle, c_int) -> c_int;
    column_int64(Handle, c_int) -> i64;
    column_double(Handle, c_int) -> f64;
    column_text(Handle, c_int) -> *const u8;
    column_blob(Handle, c_int) -> *const u8;
    column_bytes(Handle, c_int) -> c_int;
}

/// What the operator has said of the application's SQLite.
pub(super) enum Application {
    Unknown,
    /// It computes as the bundled one does.
    Bundled,
    Library(Library),
}

impl Application {
    pub(super) fn named() -> Result<&'static Self> {
        static NAMED: OnceLock<Result<Application>> = OnceLock::new();
        let load = || match std::env::var_os(VARIABLE).filter(|name| !name.is_empty()) {
            None => Ok(Self::Unknown),
            Some(name) if name == "bundled" => Ok(Self::Bundled),
            Some(name) => Library::load(&name).map(Self::Library).map_err(|cause| {
                let detail = std::error::Error::source(&cause).map_or_else(|| cause.to_string(), ToString::to_string);
                error!(Usage, "cannot load {}: {detail}; set {VARIABLE} to the path of a libsqlite3", name.display())
            }),
        };
        NAMED.get_or_init(load).as_ref().map_err(Clone::clone)
    }
}

/// A database in the library's memory, and the statements that lead from some values to a result.
pub(super) struct Evaluator {
    library: &'static Library,
    database: Handle,
    statements: Vec<Handle>,
}

// SAFETY: SQLite lets a connection move between threads, and `&mut self` keeps it to one at a time.
unsafe impl Send for Evaluator {}

impl Evaluator {
    /// Runs `setup`. Of the `steps`, the first takes the values and the last gives the result.
    pub(super) fn new(library: &'static Library, setup: &[String], steps: &[String]) -> Result<Self> {
        let mut this = Self { library, database: null_mut(), statements: Vec::new() };
        // SAFETY: the name is a C string, and the handle is closed on drop even if opening fails.
        let code = unsafe { (library.open)(c":memory:".as_ptr(), &raw mut this.database) };
        this.check(code)?;
        for sql in setup {
            this.prepare(sql).and_then(|()| this.evaluate(&[]))?;
            this.finalize();
        }
        steps.iter().try_for_each(|sql| this.prepare(sql)).map(|()| this)
    }

    fn check(&self, code: c_int) -> Result<()> {
        if ![SQLITE_OK, SQLITE_ROW, SQLITE_DONE].contains(&code) {
            // SAFETY: SQLite gives a C string for any handle, which lasts until the next call.
            let message = unsafe { CStr::from_ptr((self.library.errmsg)(self.database)) };
            fail!(Unsupported, "{}", message.to_string_lossy());
        }
        Ok(())
    }

    fn prepare(&mut self, sql: &str) -> Result<()> {
        let (sql, mut statement) = (CString::new(sql).map_err(|cause| error!(Unsupported, "{cause}"))?, null_mut());
        let mut rest = null();
        // SAFETY: the database is open, and the text is a C string.
        self.check(unsafe { (self.library.prepare_v2)(self.database, sql.as_ptr(), -1, &mut statement, &mut rest) })?;
        self.statements.push(statement);
        Ok(())
    }

    pub(super) fn evaluate(&mut self, values: &[Value<'_>]) -> Result<Value<'static>> {
        let (library, mut result) = (self.library, Value::Null);
        for (place, value) in (1..).zip(values) {
            self.check(self.bind(place, value))?;
        }
        for &statement in &self.statements {
            // SAFETY: the statement is prepared.
            let code = unsafe { (library.step)(statement) };
            if code == SQLITE_ROW {
                result = self.column(statement);
            }
            let outcome = self.check(code);
            // SAFETY: the same, and its value has been copied.
            unsafe { (library.reset)(statement) };
            outcome?;
        }
        Ok(result)
    }

    fn bind(&self, place: c_int, value: &Value<'_>) -> c_int {
        let (library, statement) = (self.library, self.statements[0]);
        // SAFETY: the statement is prepared, and SQLite copies the bytes. They come from SQLite, so the length fits.
        unsafe {
            match value {
                Value::Null => (library.bind_null)(statement, place),
                Value::Integer(number) => (library.bind_int64)(statement, place, *number),
                Value::Real(number) => (library.bind_double)(statement, place, *number),
                Value::Text(text) => (library.bind_text)(statement, place, text.as_ptr(), text.len() as c_int, COPY),
                Value::Utf16(bytes) | Value::Blob(bytes) => {
                    (library.bind_blob)(statement, place, bytes.as_ptr(), bytes.len() as c_int, COPY)
                }
            }
        }
    }

    fn column(&self, statement: Handle) -> Value<'static> {
        let library = self.library;
        // SAFETY: the statement has a row, and SQLite gives the length of the bytes that it has just pointed to.
        unsafe {
            let bytes = |start: *const u8| match start.is_null() {
                true => Vec::new(),
                false => std::slice::from_raw_parts(start, (library.column_bytes)(statement, 0) as usize).to_vec(),
            };
            match (library.column_type)(statement, 0) {
                SQLITE_INTEGER => Value::Integer((library.column_int64)(statement, 0)),
                SQLITE_FLOAT => Value::Real((library.column_double)(statement, 0)),
                SQLITE_TEXT => Value::Text(bytes((library.column_text)(statement, 0)).into()),
                SQLITE_BLOB => Value::Blob(bytes((library.column_blob)(statement, 0)).into()),
                _ => Value::Null,
            }
        }
    }

    fn finalize(&mut self) {
        for statement in self.statements.drain(..) {
            // SAFETY: each is finalized once, and not used again.
            unsafe { (self.library.finalize)(statement) };
        }
    }
}

impl Drop for Evaluator {
    fn drop(&mut self) {
        self.finalize();
        // SAFETY: it has no statements left, and is not used again.
        unsafe { (self.library.close)(self.database) };
    }
}
