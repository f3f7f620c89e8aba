"""Turn candidates into alerts: their files, sky maps and uploads to GraceDB."""
