# Behaviour B: the mixer starts only when the tank is full.
S2.CNF IN=FALSE; S2.CNF IN=TRUE -> nothing
S3.CNF IN=FALSE; S3.CNF IN=TRUE ->
    P1.REQ OUT=FALSE; P2.REQ OUT=FALSE; D.REQ OUT=TRUE; M.REQ OUT=TRUE
