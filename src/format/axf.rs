//! The Archive eXchange Format (ST 2034-1).
//!
//! Reading has these stages, and each imports only from those before it:
//!
//! 1. `container`: the wrapper of everything but the files themselves;
//! 2. `describe`: the XML inside containers;
//! 3. `find`: the containers and fragments in one source;
//! 4. `span`: one object's fragments in their order;
//! 5. `place`: where each file lies in them;
//! 6. `join`: whole objects, from all the sources;
//! 7. `build`: Collected Sets, and their folders.

mod build;
mod container;
mod describe;
mod dump;
mod find;
mod join;
mod opener;
mod place;
mod span;
mod stream;
mod write;

pub(crate) use build::collect::assemble;
pub(crate) use build::set::Set;
pub(crate) use dump::dump;
pub(crate) use find::survey::{Survey, is_axf, same_object};
pub(crate) use find::walk::Depth;
pub(super) use opener::Axf;
pub(crate) use stream::read_stream;
pub(crate) use write::{CHECKSUMS, Change, Item, ItemKind, Plan, write};
