//! Rolling databases forward and back, and taking single transactions back.
