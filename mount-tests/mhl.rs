//! ASC MHL and legacy MHL.

/// Runs `reelfs mhl`.
macro_rules! mhl {
    ($($arguments:tt)*) => { $crate::reelfs!("mhl", $($arguments)*) };
}

/// Runs the ASC's reference tool.
#[macro_export]
macro_rules! reference {
    ($($argument:expr),* $(; $list:expr)?) => {
        $crate::support::run(
            $crate::support::python()
                .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/mount-tests/tools/ascmhl_reference.py"))
                $(.arg(&$argument))*$(.args($list))?,
        )
    };
}

mod attributes;
pub mod card;
mod commands;
mod faults;
mod habits;
mod reading;
mod reference;
mod samples;
mod standalone;
mod tampering;
