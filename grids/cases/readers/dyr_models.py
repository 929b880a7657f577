"""The DYR models that can be read: PSS/E's order of parameters, under ANDES's names for them.

ANDES's own table is not used, because it has another order for AC8B, ESAC1A, ESST1A and IEEET3.
A name that starts with an underscore has no counterpart in the model that is simulated.
"""

_DC_EXCITER = "TR KA TA TB TC VRMAX VRMIN KE TE {} TF1 _switch E1 SE1 E2 SE2"

# By what a model is to its unit, in an order that puts each after the one that it attaches to.
MODELS: dict[str, dict[str, str]] = {
    "machine": {
        "GENCLS": "_H D",
        "GENROU": "Td10 Td20 Tq10 Tq20 _H D xd xq xd1 xq1 xd2 xl S10 S12",
        "GENSAL": "Td10 Td20 Tq20 _H D xd xq xd1 xd2 xl S10 S12",
    },
    "exciter": {
        "AC8B": "TR kP kI kD Td VPMAX VPMIN KA TA VRMAX VRMIN KC KD KE TE VFEMAX VEMIN "
        "E1 SE1 E2 SE2",
        "ESAC1A": "TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE E1 SE1 E2 SE2 VRMAX VRMIN",
        "ESAC6A": "_ " * 23,
        "ESDC1A": _DC_EXCITER.format("KF"),
        "ESDC2A": _DC_EXCITER.format("KF"),
        "ESST1A": "UELc VOSc TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF "
        "KLR ILR",
        "ESST3A": "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM "
        "VMMAX VMMIN",
        "ESST4B": "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP",
        "EXAC1": "TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE E1 SE1 E2 SE2",
        "EXAC2": "TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE KL KH KF TF KC KD KE VLR "
        "E1 SE1 E2 SE2",
        "EXAC4": "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC",
        "EXDC2": _DC_EXCITER.format("KF1"),
        "EXPIC1": "_ " * 24,
        "EXST1": "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF",
        "IEEET1": "TR KA TA VRMAX VRMIN KE TE KF TF _switch E1 SE1 E2 SE2",
        "IEEET3": "TR KA TA VRMAX VRMIN TE KF TF KP KI VBMAX KE",
        "IEEEX1": _DC_EXCITER.format("KF1"),
        "SCRX": "TATB TB K TE EMIN EMAX _switch _crowbar",
        "SEXS": "TATB TB K TE EMIN EMAX",
    },
    "governor": {
        "GAST": "R T1 T2 T3 AT KT VMAX VMIN Dt",
        "GGOV1": "_ _ R " + "_ " * 26 + "Tn _ _ _ _ _",
        "HYGOV": "R r Tr Tf Tg VELM GMAX GMIN Tw At Dt qNL",
        "IEEEG1": "_bus2 _id2 K T1 T2 T3 UO UC PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8",
        "IEESGO": "T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN",
        "TGOV1": "R T1 VMAX VMIN T2 T3 Dt",
    },
    "compensator": {"IEEEVC": "rc xc"},
    "stabiliser": {
        "IEEEST": "MODE busr A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL",
        "ST2CUT": "MODE busr MODE2 busr2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL",
    },
    "converter": {
        "REGCA1": "Lvplsw Tg Rrpwr Brkpt Zerox Lvpl1 Volim Lvpnt1 Lvpnt0 Iolim Tfltr Khv Iqrmax "
        "Iqrmin Accel",
    },
    "electrical control": {
        "REECA1": "busr PFFLAG VFLAG QFLAG PFLAG PQFLAG Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0 "
        "Iqfrz Thld Thld2 Tp QMax QMin VMAX VMIN Kqp Kqi Kvp Kvi Vref1 Tiq dPmax dPmin PMAX PMIN "
        "Imax Tpord Vq1 Iq1 Vq2 Iq2 Vq3 Iq3 Vq4 Iq4 Vp1 Ip1 Vp2 Ip2 Vp3 Ip3 Vp4 Ip4",
        "REECB1": "busr PFFLAG VFLAG QFLAG PQFLAG Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0 Tp "
        "QMax QMin VMAX VMIN Kqp Kqi Kvp Kvi Tiq dPmax dPmin PMAX PMIN Imax Tpord",
    },
    "plant control": {
        "REPCA1": "busr _from _to _circuit VCFlag RefFlag Fflag Tfltr Kp Ki Tft Tfv Vfrz Rc Xc Kc "
        "emax emin dbd1 dbd2 Qmax Qmin Kpg Kig Tp fdbd1 fdbd2 femax femin Pmax Pmin Tg Ddn Dup",
    },
    "drive train": {"WTDTA1": "H DAMP Htfrac Freq1 Dshaft"},
    "rotor": {"WTARA1": "Ka theta0"},
    "pitch control": {"WTPTA1": "Kiw Kpw Kic Kpc Kcc Tp thmax thmin dthmax dthmin"},
    "torque control": {
        "WTTQA1": "Tflag Kpp Kip Tp Twref Temax Temin p1 sp1 p2 sp2 p3 sp3 p4 sp4 Tn",
    },
}
# What each attaches to, and the parameter that says so.
PARENTS = {
    "exciter": ("machine", "syn"),
    "governor": ("machine", "syn"),
    "compensator": ("exciter", "avr"),
    "stabiliser": ("exciter", "avr"),
    "electrical control": ("converter", "reg"),
    "plant control": ("electrical control", "ree"),
    "drive train": ("electrical control", "ree"),
    "rotor": ("drive train", "rego"),
    "pitch control": ("rotor", "rea"),
    "torque control": ("pitch control", "rep"),
}
# The model that stands in, and how it differs.
SUBSTITUTES = {
    "GENSAL": ("GENROU", "with X'q = Xq, and saturation on both axes"),
    "SCRX": ("SEXS", "with the same gains and limits, but not fed from the bus"),
    "ESAC6A": ("SEXS", "with typical parameters in place of the file's"),
    "EXPIC1": ("SEXS", "with typical parameters in place of the file's"),
    "GGOV1": ("TGOV1", "with the file's droop and rating, and otherwise typical parameters"),
}
