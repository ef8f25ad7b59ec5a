"""The front door: data in, engine, labelled result out."""
